-- Does what `claim_events.lua` does, for the usual case: the events are new, unordered and different from each other.
-- If anything is unusual it writes nothing, and the caller uses that script. A test holds both to the same result.
--
-- Includes: quick_trust
-- Keys, in this order: config, journal, state, log, queued, e:<digest> of each event, o:<digest> of each event
-- Arguments: the app's version, the lease's length in milliseconds, the leases' owner, the log's most entries and most
--   bytes, then for each event: how long to remember its id, its fingerprint or '', its JSON, the webhooks that miss it,
--   its tags, the number of its webhooks, and their ids
-- Reply: the first event's sequence, or nil

-- As in `lib/log.lua` and `lib/chains.lua`.
local ENTRY_OVERHEAD, OPEN_CHAIN_MS = 50, '3456000000'

local call, first_event_key = redis.call, 6
local count = (#KEYS - first_event_key + 1) / 2
local last_event_key = first_event_key + count - 1
if not is_surely_trusted or call('HGET', KEYS[1], 'version') ~= ARGV[1] then
  return false
end
-- One call covers `queued` and every `e:` key, and usually finds none.
-- If it finds any and no event is a repeat, it is `queued`.
local any_key_exists = call('EXISTS', unpack(KEYS, first_event_key - 1, last_event_key)) > 0
if any_key_exists and call('EXISTS', unpack(KEYS, first_event_key, last_event_key)) > 0 then
  return false
end
local log_first, log_last, leap_to = unpack(call('HMGET', KEYS[3], 'log_first', 'log_last', 'next_sequence'))
if leap_to then
  return false
elseif not log_last then
  log_first, log_last = '0', '0'
  call('HSET', KEYS[3], 'log_first', log_first)
end

local clock = call('TIME')
local now = clock[1] * 1000 + math.floor(clock[2] / 1000)
local logged_at, lease = string.format('%d', now), string.format('1:%d:%s', now + ARGV[2], ARGV[3])
local at, newest = 6, nil
for key = first_event_key, last_event_key do
  local remember_ms, fingerprint, event, missed_by, tags, webhook_count = unpack(ARGV, at, at + 5)
  newest = string.sub(call('XADD', KEYS[4], '0-*', 'o', log_last, 't', logged_at, 'm', missed_by, 'e', event, 'w', tags), 3)
  log_last = string.format('%d', log_last + #event + #missed_by + #tags + ENTRY_OVERHEAD)
  call('SET', KEYS[key], fingerprint == '' and newest or struct.pack('>I7', tonumber(newest)) .. fingerprint, 'PX', remember_ms)
  local leases = {}
  for webhook = 1, tonumber(webhook_count) do
    leases[2 * webhook - 1], leases[2 * webhook] = ARGV[at + 5 + webhook], lease
  end
  if #leases > 0 then
    call('HSET', KEYS[key + count], unpack(leases))
    call('PEXPIRE', KEYS[key + count], OPEN_CHAIN_MS)
  end
  at = at + 6 + #leases / 2
end
call('HSET', KEYS[3], 'log_last', log_last)

if any_key_exists then
  -- Includes: queued
  local digests = {}
  for key = first_event_key, last_event_key do
    digests[#digests + 1] = string.match(KEYS[key], '[^:]*$')
  end
  remove_queued(digests)
end
local length, max_entries, max_bytes = call('XLEN', KEYS[4]), tonumber(ARGV[4]), tonumber(ARGV[5])
if length > max_entries or log_last - log_first > max_bytes then
  -- Includes: log
  call('HSET', state, 'log_first', int(trim_log(length, tonumber(log_first), tonumber(log_last), max_entries, max_bytes, 1)))
end
redis.pcall('PUBLISH', KEYS[4], newest)
return newest - count + 1
