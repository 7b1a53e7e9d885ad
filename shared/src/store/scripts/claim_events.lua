-- Logs each event that is new and leases its deliveries, all or nothing.
-- Returns nothing if the app has changed. Otherwise, for each event, returns its sequence and,
-- if it was seen before, { granted, busy }.

if take() ~= call('HGET', KEYS[1], 'version') then
  return false
end
local lease_ms, max_entries, max_bytes = tonumber(take()), tonumber(take()), tonumber(take())
local ENTRY_OVERHEAD = 48
local expires, time = ':' .. int(now + lease_ms) .. ':', int(now)
local first, last, newest
local replies = {}

-- An event seen before keeps the deliveries that it had then. Those that wait in a queue or have
-- been attempted have messages of their own, and need nothing from this one.
local function reclaim(open, owner)
  local granted, busy = {}, {}
  local chains = call('HGETALL', open)
  for index = 1, #chains, 2 do
    local field, held = chains[index], chains[index + 1]
    if not string.find(field, '[/+]') and string.find(held, '^1:') then
      table.insert(lease(open, field, held, 1, owner, lease_ms) == 'granted' and granted or busy, field)
    end
  end
  return { granted, busy }
end

-- One lookup for the whole batch. The sixth argument of each event counts those that follow it.
local keys, known, at = {}, {}, cursor
while at < #ARGV do
  keys[#keys + 1] = prefix .. 'e:' .. ARGV[at + 1]
  at = at + 6 + ARGV[at + 6]
end
for index, sequence in ipairs(#keys > 0 and call('MGET', unpack(keys)) or {}) do
  known[keys[index]] = sequence
end

while more() do
  local digest, owner, keep_ms, event, missed = take(), take(), take(), take(), take()
  local chains, held = {}, '1' .. expires .. owner
  for index = 1, tonumber(take()) do
    chains[2 * index - 1], chains[2 * index] = take(), held
  end
  local key, open = prefix .. 'e:' .. digest, prefix .. 'o:' .. digest
  local seen = known[key]
  if seen then
    replies[#replies + 1] = { seen, reclaim(open, owner) }
  else
    if not last then
      local stored = call('HMGET', state, 'log_first', 'log_last')
      first, last = tonumber(stored[1]) or 0, tonumber(stored[2]) or 0
    end
    newest = string.sub(call('XADD', log, '0-*', 'o', int(last), 't', time, 'm', missed, 'e', event), 3)
    last = last + #event + #missed + ENTRY_OVERHEAD
    -- `unpack` takes only a few thousand values.
    for index = 1, #chains, 1000 do
      call('HSET', open, unpack(chains, index, math.min(index + 999, #chains)))
    end
    call('PEXPIRE', open, PENDING_MS)
    call('SET', key, newest, 'PX', keep_ms)
    known[key] = newest
    replies[#replies + 1] = { newest, false }
  end
end

if newest then
  first = trim_log(call('XLEN', log), first, last, max_entries, max_bytes, 1)
  call('HSET', state, 'log_first', int(first), 'log_last', int(last))
  notify(newest)
end
return replies
