SELECT count(*) FROM hookladder_deliveries
WHERE app = $1 AND webhook_hash = $2 AND status = $3 AND position >= $4 AND position < $5
