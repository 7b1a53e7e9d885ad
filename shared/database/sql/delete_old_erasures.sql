WITH erased AS (DELETE FROM hookladder_erased WHERE erased_at < $1)
DELETE FROM hookladder_erasure_jobs WHERE created_at < $1 AND leased_until IS NULL
