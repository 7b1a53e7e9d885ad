-- The outbox of `hookladder relay`, for PostgreSQL 13 or later.
CREATE TABLE {table} (
  app text NOT NULL,
  type text NOT NULL,
  -- Not jsonb, which would respell numbers and reorder keys.
  data json NOT NULL,
  id text,
  ordering_key text,
  attributes json,
  -- Why Hookladder has refused the row. Set it to NULL to send the row again.
  error text,

  -- These fill themselves.
  position bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
  default_id uuid NOT NULL DEFAULT gen_random_uuid(),
  created_at timestamptz NOT NULL DEFAULT clock_timestamp(),
  bytes integer GENERATED ALWAYS AS (
    octet_length(app || type || data::text || coalesce(id, '') || coalesce(ordering_key, '') || coalesce(attributes::text, ''))
  ) STORED
) WITH (
  -- Every row is soon deleted, so vacuum early. Shrinking the file would lock out inserts.
  autovacuum_vacuum_scale_factor = 0, autovacuum_vacuum_threshold = 1000, vacuum_truncate = false
);
CREATE INDEX ON {table} (position) WHERE error IS NULL;
CREATE INDEX ON {table} (position) WHERE error IS NOT NULL;
