-- Deletes the oldest $3 events and deliveries of the app $1, of those before the position $2. Counts what it has deleted.
WITH events AS (
  DELETE FROM hookladder_events WHERE app = $1 AND position < $2 AND position <= (
    SELECT max(position) FROM (SELECT position FROM hookladder_events WHERE app = $1 AND position < $2 ORDER BY position LIMIT $3) oldest
  ) RETURNING position, refs
), refs AS (
  DELETE FROM hookladder_refs old USING events, unnest(refs) gone (hash)
  WHERE old.hash = gone.hash AND old.position = events.position AND old.app = $1
), deliveries AS (
  DELETE FROM hookladder_deliveries WHERE app = $1 AND position < $2 AND position <= (
    SELECT max(position) FROM (SELECT position FROM hookladder_deliveries WHERE app = $1 AND position < $2 ORDER BY position LIMIT $3) oldest
  ) RETURNING 1
)
SELECT (SELECT count(*) FROM events) + (SELECT count(*) FROM deliveries)
