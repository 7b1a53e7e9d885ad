INSERT INTO hookladder_deliveries (position, id_hash, webhook_hash, app, status, type, size, sealed)
SELECT * FROM unnest($1, $2, $3, $4, $5, $6, $7, $8)
