SELECT app, position, sequence, size, sealed FROM hookladder_events
WHERE position >= $3 AND position < $4 AND ($5 IS NULL OR app = $5) AND ($6 IS NULL OR type = $6) AND ($7 IS NULL OR type LIKE $7)
