-- Replaces the record of a request that had an `Idempotency-Key`, and drops those that are too old or no longer fit.
--
-- Includes: prelude
-- Keys: answers, answer_times
-- Arguments: the request's digest, the record that it must still have, the new record ('' for none in both), the
--   most bytes of all records, how long a record is kept in milliseconds
-- Reply: 1, or 0 if the record is not as expected

local answers, times = KEYS[1], prefix .. 'answer_times'
local digest, old, new = next_arg(), next_arg(), next_arg()
local max_bytes, lifetime_ms = tonumber(next_arg()), next_arg()

-- What Redis spends on a record besides its text.
local RECORD_OVERHEAD = 200
local MAX_DROPPED = 200

local function drop(dropped)
  if call('ZREM', times, dropped) == 1 then
    call('HINCRBY', answers, 'bytes', int(-call('HSTRLEN', answers, dropped) - RECORD_OVERHEAD))
  end
  call('HDEL', answers, dropped)
end

local stored = call('HGET', answers, digest) or ''
if stored ~= old and stored ~= new then
  return 0
end
drop(digest)
for _ = 1, MAX_DROPPED do
  local oldest, written_at = unpack(call('ZRANGE', times, 0, 0, 'WITHSCORES'))
  local has_room = (tonumber(call('HGET', answers, 'bytes')) or 0) + #new <= max_bytes
  if not oldest or (has_room and written_at + lifetime_ms > now) then
    break
  end
  drop(oldest)
end
if new ~= '' then
  call('HSET', answers, digest, new)
  call('HINCRBY', answers, 'bytes', int(#new + RECORD_OVERHEAD))
  call('ZADD', times, int(now), digest)
end
call('PEXPIRE', answers, lifetime_ms)
call('PEXPIRE', times, lifetime_ms)
return 1
