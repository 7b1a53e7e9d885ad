-- The days that have a partition. All divided tables have the same ones.
SELECT substring(relname FROM '[0-9]+$')::integer
FROM pg_inherits JOIN pg_class ON pg_class.oid = inhrelid
WHERE inhparent = 'hookladder_events'::regclass
