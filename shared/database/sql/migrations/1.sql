-- A `position` is a time in microseconds since the epoch. Each table that has one is divided into a partition for each day.
-- A `sealed` column is encrypted under a key that is itself stored encrypted; see `keys.rs`.

-- It has one row. Whoever changes events or deliveries locks that first.
CREATE TABLE hookladder_state (
  namespace text NOT NULL,
  -- For the audit trail, erasure jobs, and the hashes of references.
  shared_key text NOT NULL,
  -- The history queue has been written up to the messages of this time.
  written_until bigint NOT NULL DEFAULT 0,
  has_copied_redis boolean NOT NULL DEFAULT false,
  -- Each `history_queue_bytes` that has been in use, as it is part of the queue's name.
  queue_limits bigint[] NOT NULL DEFAULT '{}'
);

CREATE TABLE hookladder_apps (
  number integer GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
  id text NOT NULL,
  -- When the app was created, which tells it from others that have had its id.
  epoch bigint NOT NULL,
  -- NULL from when the app has been deleted until its rows have been.
  key text,
  UNIQUE (id, epoch)
);

CREATE TABLE hookladder_events (
  position bigint NOT NULL,
  sequence bigint NOT NULL,
  -- Of the id as it is spelled. The id in any case is the first of its `refs`.
  id_hash bigint NOT NULL,
  app integer NOT NULL,
  type text COLLATE "C" NOT NULL,
  -- The hashes of its rows in `hookladder_refs`.
  refs bigint[] NOT NULL,
  -- An event that is claimed again after Redis has lost its data gets another sequence.
  later_sequences bigint[],
  -- The bytes that `sealed` has once it is opened.
  size integer NOT NULL,
  sealed bytea NOT NULL
) PARTITION BY RANGE (position);
ALTER TABLE hookladder_events ALTER sealed SET STORAGE EXTERNAL;
CREATE INDEX ON hookladder_events (position);
CREATE INDEX ON hookladder_events (app, position);
CREATE INDEX ON hookladder_events (app, sequence);
CREATE INDEX ON hookladder_events (type, position);
CREATE INDEX ON hookladder_events (id_hash);

-- A row for each value by which an event can be found. The app and the position are the event's.
CREATE TABLE hookladder_refs (
  hash bigint NOT NULL,
  position bigint NOT NULL,
  app integer NOT NULL
) PARTITION BY RANGE (position);
CREATE INDEX ON hookladder_refs (hash, position);

CREATE TABLE hookladder_deliveries (
  position bigint NOT NULL,
  id_hash bigint NOT NULL,
  webhook_hash bigint NOT NULL,
  app integer NOT NULL,
  -- 0 is pending, 1 succeeded, 2 failed and 3 cancelled.
  status smallint NOT NULL,
  type text COLLATE "C" NOT NULL,
  size integer NOT NULL,
  sealed bytea NOT NULL
) PARTITION BY RANGE (position);
ALTER TABLE hookladder_deliveries ALTER sealed SET STORAGE EXTERNAL;
CREATE INDEX ON hookladder_deliveries (position);
CREATE INDEX ON hookladder_deliveries (app, position);
CREATE INDEX ON hookladder_deliveries (webhook_hash, position);
CREATE INDEX ON hookladder_deliveries (type, position);
CREATE INDEX ON hookladder_deliveries (id_hash);
-- Nearly all succeed, so these three stay small.
CREATE INDEX ON hookladder_deliveries (status, position) WHERE status <> 1;
CREATE INDEX ON hookladder_deliveries (app, status, position) WHERE status <> 1;
CREATE INDEX ON hookladder_deliveries (webhook_hash, status, position) WHERE status <> 1;

-- Every webhook that has had a delivery, deleted ones too. An erasure finds an event's deliveries by them.
CREATE TABLE hookladder_webhooks (
  app integer NOT NULL,
  webhook_id text NOT NULL,
  PRIMARY KEY (app, webhook_id)
);

CREATE TABLE hookladder_audit (
  position bigint NOT NULL,
  id text COLLATE "C" NOT NULL,
  app_id text,
  target text NOT NULL,
  sealed bytea NOT NULL,
  PRIMARY KEY (id, position)
) PARTITION BY RANGE (position);
CREATE INDEX ON hookladder_audit (app_id, id);

-- It outlives the rows that it counts, and their app. A day is counted from the epoch, in UTC.
CREATE TABLE hookladder_usage (
  app_id text COLLATE "C" NOT NULL,
  day integer NOT NULL,
  type text COLLATE "C" NOT NULL,
  events bigint NOT NULL,
  succeeded bigint NOT NULL,
  failed bigint NOT NULL,
  attempts bigint NOT NULL,
  bytes bigint NOT NULL,
  PRIMARY KEY (app_id, day, type)
) WITH (fillfactor = 70);
CREATE INDEX ON hookladder_usage (day);

-- The times, in milliseconds, from which records are missing because the history queue was full.
CREATE TABLE hookladder_gaps (
  since bigint PRIMARY KEY,
  until bigint NOT NULL,
  records bigint NOT NULL
);

-- The events that have been erased, for their records that are still on their way. The hash is of the app and the id.
CREATE TABLE hookladder_erased (
  hash bigint PRIMARY KEY,
  erased_at bigint NOT NULL
);

CREATE TABLE hookladder_erasure_jobs (
  id text PRIMARY KEY,
  created_at bigint NOT NULL,
  -- Until when a retrier has it, in milliseconds. NULL once it has ended.
  leased_until bigint,
  sealed bytea NOT NULL
);
