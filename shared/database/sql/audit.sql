SELECT sealed FROM hookladder_audit
WHERE position >= $1 AND position < $2 AND ($3 IS NULL OR app_id = $3) AND ($4 IS NULL OR target = $4) AND ($5 IS NULL OR id < $5)
ORDER BY id DESC LIMIT $6
