-- Reads what the nodes have noted about the journal.
--
-- Includes: prelude
-- Keys: journal_state
-- Reply: { the time in milliseconds, the hash's fields and values }

return { now, call('HGETALL', KEYS[1]) }
