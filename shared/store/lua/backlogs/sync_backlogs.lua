-- Notes that a dispatcher is alive, gives it its part of the queues that have no living reader, and reads the pool.
--
-- Includes: backlogs
-- Keys: see `lib/backlogs.lua`
-- Arguments: the dispatcher's id, how long it stays alive in milliseconds, how many queues it knows to exist,
--   the version of the pool that it knows
-- Reply: nil if the pool is still at that version; otherwise { version, size, each loan as JSON, the cooldowns as a hash }

local me, lease_ms = next_arg(), tonumber(next_arg())
local size = size_with_forgotten(tonumber(next_arg()))

call('ZADD', readers, int(now + lease_ms), me)
if call('ZREMRANGEBYSCORE', readers, '-inf', int(now)) > 0 then
  note_change()
end
if (call('HGET', pool, 'version') or '') == next_arg() then
  return false
end

local living, is_alive = call('ZRANGE', readers, 0, -1), {}
for _, reader in ipairs(living) do
  is_alive[reader] = true
end
local stored, unread, mine = call('HVALS', loans), {}, 0
for index, text in ipairs(stored) do
  local reader = cjson.decode(text).reader
  if reader == me then
    mine = mine + 1
  elseif not is_alive[reader] then
    unread[#unread + 1] = index
  end
end

-- Every dispatcher gets here after a change, and fills up to an equal part. Between them they take all.
local equal_part = math.ceil(#stored / #living)
for position = 1, math.min(#unread, equal_part - mine) do
  local loan = cjson.decode(stored[unread[position]])
  loan.reader = me
  write_loan(loan)
  note_change()
  stored[unread[position]] = cjson.encode(loan)
end
return { call('HGET', pool, 'version') or '', size, stored, call('HGETALL', cooldowns) }
