INSERT INTO hookladder_erased SELECT DISTINCT unnest($1), $2 ON CONFLICT (hash) DO UPDATE SET erased_at = excluded.erased_at
