-- Attaching a table, unlike creating it as a partition, does not wait for readers.
CREATE TABLE {table}_{day} (LIKE {table} INCLUDING ALL);
ALTER TABLE {table} ATTACH PARTITION {table}_{day} FOR VALUES FROM ({first}) TO ({end});
