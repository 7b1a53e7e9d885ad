-- `OFFSET 0` makes this one look into the index for each id, whatever the statistics of a young partition say.
SELECT delivery.* FROM unnest($1) wanted (id_hash), LATERAL (
  SELECT app, position, status, sealed FROM hookladder_deliveries WHERE id_hash = wanted.id_hash AND position >= $2 OFFSET 0
) delivery
