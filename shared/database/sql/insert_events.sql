-- Lists of different lengths cannot be one array, so each event's `refs` come as text.
WITH events AS (
  INSERT INTO hookladder_events (position, sequence, id_hash, app, type, refs, size, sealed)
  SELECT position, sequence, id_hash, app, type, refs::bigint[], size, sealed
  FROM unnest($1, $2, $3, $4, $5, $6, $7, $8) new (position, sequence, id_hash, app, type, refs, size, sealed)
  RETURNING position, app, refs
)
INSERT INTO hookladder_refs (hash, position, app) SELECT unnest(refs), position, app FROM events
