-- The lock lets several nodes start at once.
SELECT pg_advisory_xact_lock(hashtext('hookladder schema'));
CREATE TABLE IF NOT EXISTS hookladder_versions (version integer PRIMARY KEY);
