INSERT INTO hookladder_webhooks SELECT * FROM unnest($1, $2) ON CONFLICT DO NOTHING
