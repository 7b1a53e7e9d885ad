INSERT INTO hookladder_audit (position, id, app_id, target, sealed) SELECT * FROM unnest($1, $2, $3, $4, $5) ON CONFLICT DO NOTHING
