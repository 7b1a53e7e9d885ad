-- Adds each new event to the app's log, leases its first attempt at each webhook to the caller, and gives it a
-- place in line at each ordered webhook.
--
-- It comes after `guard.lua`, `chains.lua`, `queued.lua` and `logs.lua`. The last defines the key names `state` and `log`.
-- If any event is ordered, `lines.lua` and `claim_order.lua` come before it too.
--
-- Keys: config, state, log, queued, e:<digest> and o:<digest> of each event, line: and heads: of each ordered webhook
-- Arguments: the version of the app that the caller chose the webhooks from, the lease's length in
--   milliseconds, the log's most entries and most bytes, then for each event:
--     its digest, the lease's owner or '' to take no lease, how long to remember its id in milliseconds,
--     its fingerprint or '', its JSON,
--     the inactive webhooks that miss it (separated by spaces), the tags of its webhooks (see `log.rs`),
--     '' or its ordering key's digest followed by its ordered webhooks (each after a space),
--     the number of its webhooks, and their ids
-- Reply: nil if the app has another version by now, and nothing was done. Otherwise, for each event:
--   { sequence, repeat, order, 1 if its id belongs to another event and otherwise 0 }, where
--     repeat  is nil if it is new, or else { webhooks now leased to the caller, webhooks leased to another }
--     order   is nil if it is in no line, or else { its order number, the webhooks at which it is first in line }

if next_arg() ~= call('HGET', KEYS[1], 'version') then
  return false
end
local lease_ms, max_entries, max_bytes = tonumber(next_arg()), tonumber(next_arg()), tonumber(next_arg())

-- What Redis spends on a log entry besides its text.
local ENTRY_OVERHEAD = 50
local FIXED_ARGS_PER_EVENT = 9
local lease_end, logged_at = int(now + lease_ms), int(now)

-- The value of an `e:` key; see `stored_sequence` in `claims.rs`.
local function pack_event(sequence, fingerprint)
  return fingerprint == '' and sequence or struct.pack('>I7', tonumber(sequence)) .. fingerprint
end

local function unpack_event(stored)
  if string.find(stored, '^%d') then
    return stored, ''
  end
  return int((struct.unpack('>I7', stored))), string.sub(stored, 8)
end

-- Returns the values of the `e:` keys of the events that were seen before, by key. One MGET serves the batch.
local function read_seen()
  local keys, seen, position = {}, {}, args_read
  while position < #ARGV do
    keys[#keys + 1] = prefix .. 'e:' .. ARGV[position + 1]
    local webhook_count = ARGV[position + FIXED_ARGS_PER_EVENT]
    position = position + FIXED_ARGS_PER_EVENT + webhook_count
  end
  for index, stored in ipairs(#keys > 0 and call('MGET', unpack(keys)) or {}) do
    seen[keys[index]] = stored
  end
  return seen
end

-- For an event that was seen before. It keeps the deliveries that it had then, and the only ones that can
-- still depend on the event's message are first attempts that were leased and never recorded. Any other
-- open chain has a message of its own.
local function reclaim(chains_key, owner)
  local granted, busy = {}, {}
  local fields = owner ~= '' and call('HGETALL', chains_key) or {}
  for index = 1, #fields, 2 do
    local chain, stored = fields[index], fields[index + 1]
    local is_replay_or_mark = string.find(chain, '[/+]')
    if not is_replay_or_mark and string.find(stored, '^1:') then
      table.insert(lease(chains_key, chain, stored, 1, owner, lease_ms) == 'granted' and granted or busy, chain)
    end
  end
  return { granted, busy }
end

-- The byte offsets at which the log begins and ends, and its newest sequence. See `logs.lua`.
local log_first, log_last, newest

-- False only if Redis's clock has gone back since the log last leapt.
local function is_past_the_log(sequence)
  return tonumber(sequence) > newest_sequence()
end

-- Returns the event's sequence.
local function append_to_log(event, missed_by, tags)
  local wanted_id = '0-*'
  if not log_last then
    local stored = call('HMGET', state, 'log_first', 'log_last', 'next_sequence')
    log_first, log_last = tonumber(stored[1]) or 0, tonumber(stored[2]) or 0
    if stored[3] then
      call('HDEL', state, 'next_sequence')
      wanted_id = is_past_the_log(stored[3]) and '0-' .. stored[3] or wanted_id
    end
  end
  local entry_id = call('XADD', log, wanted_id, 'o', int(log_last), 't', logged_at, 'm', missed_by, 'e', event, 'w', tags)
  log_last = log_last + #event + #missed_by + #tags + ENTRY_OVERHEAD
  newest = string.sub(entry_id, 3)
  return newest
end

local seen, logged_digests, replies, has_ordered_event = read_seen(), {}, {}, false
while has_more_args() do
  local digest, owner, remember_ms, fingerprint = next_arg(), next_arg(), next_arg(), next_arg()
  local event, missed_by, tags, ordering = next_arg(), next_arg(), next_arg(), next_arg()
  has_ordered_event = has_ordered_event or ordering ~= ''
  -- A lease that nobody is to hold is one that has run out, so the event's next claim gets it.
  local leases, first_lease = {}, '1:' .. (owner == '' and 0 or lease_end) .. ':' .. owner
  for index = 1, tonumber(next_arg()) do
    leases[2 * index - 1], leases[2 * index] = next_arg(), first_lease
  end
  local event_key, chains_key = prefix .. 'e:' .. digest, open_chains_key(digest)
  if seen[event_key] then
    local sequence, first_fingerprint = unpack_event(seen[event_key])
    if fingerprint ~= '' and first_fingerprint ~= '' and fingerprint ~= first_fingerprint then
      replies[#replies + 1] = { sequence, false, false, 1 }
    else
      local order = ordering ~= '' and find_in_lines(ordering, sequence, digest)
      replies[#replies + 1] = { sequence, reclaim(chains_key, owner), order, 0 }
    end
  else
    local sequence = append_to_log(event, missed_by, tags)
    -- `unpack` takes only a few thousand values.
    for index = 1, #leases, 1000 do
      call('HSET', chains_key, unpack(leases, index, math.min(index + 999, #leases)))
    end
    call('PEXPIRE', chains_key, OPEN_CHAIN_MS)
    seen[event_key], logged_digests[#logged_digests + 1] = pack_event(sequence, fingerprint), digest
    call('SET', event_key, seen[event_key], 'PX', remember_ms)
    replies[#replies + 1] = { sequence, false, ordering ~= '' and join_lines(ordering, sequence, digest), 0 }
  end
end

remove_queued(logged_digests)
if has_ordered_event then
  finish_joining_lines()
end
if newest then
  log_first = trim_log(call('XLEN', log), log_first, log_last, max_entries, max_bytes, 1)
  call('HSET', state, 'log_first', int(log_first), 'log_last', int(log_last))
  notify(newest)
end
return replies
