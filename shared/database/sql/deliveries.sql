SELECT app, position, status, size, sealed FROM hookladder_deliveries
WHERE position >= $3 AND position < $4 AND ($5 IS NULL OR app = $5) AND ($6 IS NULL OR type = $6) AND ($7 IS NULL OR type LIKE $7)
  AND ($8 IS NULL OR webhook_hash = $8) AND ($9 IS NULL OR status = $9) AND ($10 IS NULL OR status = ANY ($10))
