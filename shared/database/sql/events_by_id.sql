-- `OFFSET 0` makes this one look into the index for each id, whatever the statistics of a young partition say.
SELECT event.* FROM unnest($1) wanted (id_hash), LATERAL (
  SELECT app, position, sequence, later_sequences, refs, sealed FROM hookladder_events
  WHERE id_hash = wanted.id_hash AND position >= $2 OFFSET 0
) event
