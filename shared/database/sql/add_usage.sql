INSERT INTO hookladder_usage AS old SELECT * FROM unnest($1, $2, $3, $4, $5, $6, $7, $8)
ON CONFLICT (app_id, day, type) DO UPDATE SET events = old.events + excluded.events, succeeded = old.succeeded + excluded.succeeded,
  failed = old.failed + excluded.failed, attempts = old.attempts + excluded.attempts, bytes = old.bytes + excluded.bytes
