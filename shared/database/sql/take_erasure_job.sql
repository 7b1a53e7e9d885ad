UPDATE hookladder_erasure_jobs SET leased_until = $2 WHERE id = (
  SELECT id FROM hookladder_erasure_jobs WHERE leased_until < $1 ORDER BY created_at LIMIT 1 FOR UPDATE SKIP LOCKED
) RETURNING sealed
