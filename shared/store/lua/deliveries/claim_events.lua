-- Adds each new event to the app's log, leases its first attempt at each webhook to the caller, and gives it a
-- place in line at each ordered webhook.
--
-- Includes: require_trust, chains, log, queued, claim_order
-- Keys: config, journal, state, log, queued, e:<digest> and o:<digest> of each event, line: and heads: of each ordered webhook
-- Arguments: the version of the app that the caller chose the webhooks from, the lease's length in
--   milliseconds, the log's most entries and most bytes, then a row for each event (see `read_row`)
-- Reply: nil if the app has another version by now, and nothing was done. Otherwise, for each event:
--   { sequence, repeat, order, 1 if its id belongs to another event and otherwise 0 }, where
--     repeat  is nil if it is new, or else { webhooks now leased to the caller, webhooks leased to another }
--     order   is nil if it is in no line, or else { its order number, the webhooks at which it is first in line }

if next_arg() ~= call('HGET', KEYS[1], 'version') then
  return false
end
local lease_ms, max_entries, max_bytes = tonumber(next_arg()), tonumber(next_arg()), tonumber(next_arg())

local function read_row()
  return {
    digest = next_arg(),
    owner = next_arg(), -- of its leases, or '' to take none
    remember_ms = next_arg(), -- how long its id is remembered
    fingerprint = next_arg(), -- or ''
    event = next_arg(), -- its JSON
    missed_by = next_arg(), -- the matching webhooks that their owner has switched off, separated by spaces
    tags = next_arg(),
    ordering = next_arg(), -- '', or as in `lib/claim_order.lua`
    webhooks = next_arg(), -- separated by spaces
  }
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

local noted = call('HMGET', state, 'log_first', 'log_last', 'next_sequence')
-- The byte offsets at which the log begins and ends.
local log_first, log_last = tonumber(noted[1]) or 0, tonumber(noted[2]) or 0
-- If Redis may have forgotten the newest events, the log skips ahead to here, so that no sequence is used twice.
local leap_to = noted[3]

local function next_entry_id()
  if not leap_to then
    return '0-*'
  end
  -- If Redis's clock has gone back, the log may have passed that point already, and simply goes on.
  local entry_id = tonumber(leap_to) > newest_sequence() and '0-' .. leap_to or '0-*'
  call('HDEL', state, 'next_sequence')
  leap_to = nil
  return entry_id
end

local logged_digests, newest = {}, nil

local function claim_new(row)
  newest, log_last = add_entry(next_entry_id(), log_last, row.missed_by, row.event, row.tags)
  logged_digests[#logged_digests + 1] = row.digest
  call('SET', event_key(row.digest), pack_event(newest, row.fingerprint), 'PX', row.remember_ms)
  -- A lease that nobody is to hold is one that has run out, so the event's next claim gets it.
  local first_lease = '1:' .. (row.owner == '' and 0 or int(now + lease_ms)) .. ':' .. row.owner
  local chains_key = open_chains_key(row.digest)
  for webhook in string.gmatch(row.webhooks, '%S+') do
    call('HSET', chains_key, webhook, first_lease)
  end
  call('PEXPIRE', chains_key, OPEN_CHAIN_MS)
  return { newest, false, row.ordering ~= '' and join_lines(row.ordering, row.webhooks, newest, row.digest), 0 }
end

local function claim_seen(row, sequence, first_fingerprint)
  if row.fingerprint ~= '' and first_fingerprint ~= '' and row.fingerprint ~= first_fingerprint then
    return { sequence, false, false, 1 }
  end
  local order = row.ordering ~= '' and find_in_lines(row.ordering, sequence, row.digest)
  return { sequence, reclaim(open_chains_key(row.digest), row.owner), order, 0 }
end

local replies = {}
while has_more_args() do
  local row = read_row()
  local seen = call('GET', event_key(row.digest))
  replies[#replies + 1] = seen and claim_seen(row, unpack_event(seen)) or claim_new(row)
end

remove_queued(logged_digests)
finish_joining_lines()
if newest then
  log_first = trim_log(call('XLEN', log), log_first, log_last, max_entries, max_bytes, 1)
  call('HSET', state, 'log_first', int(log_first), 'log_last', int(log_last))
  notify(int(newest))
end
return replies
