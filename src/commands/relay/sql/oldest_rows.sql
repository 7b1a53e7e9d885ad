-- Up to $1 rows, ending with the one that reaches $2 bytes. A row of over $3 bytes comes without its content.
-- The apps in $4 are left out.
SELECT position, app,
  CASE WHEN bytes <= $3 THEN json_build_object(
    'app', app, 'type', type, 'id', coalesce(id, 'evt_' || replace(default_id::text, '-', '')), 'ordering_key', ordering_key,
    'attributes', attributes, 'occurred_at', round(extract(epoch FROM created_at)::numeric, 3), 'data', data
  )::text END
FROM (
  SELECT *, sum(bytes) OVER (ORDER BY position) - bytes AS bytes_before
  FROM (SELECT * FROM {table} WHERE error IS NULL AND app <> ALL($4) ORDER BY position LIMIT $1) AS oldest
) AS counted
WHERE bytes_before < $2
ORDER BY position
