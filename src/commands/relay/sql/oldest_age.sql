SELECT extract(epoch FROM clock_timestamp() - created_at) FROM {table} WHERE error IS NULL ORDER BY position LIMIT 1
