-- Does what `record.lua` does, for the usual case: unordered deliveries have succeeded at their first attempt, and have no
-- record and no message of their own. If anything is unusual it writes nothing, and the caller uses that script. A test
-- holds both to the same result.
--
-- Keys, in this order: config, state, deliveries, o:<digest> of each event, then h:<webhook>:succeeded and
--   stats:<webhook> of each webhook
-- Arguments: the most entries and the most bytes of a list, the numbers of events and of deliveries, then
--   for each event: the number of its deliveries, their webhooks, and their copy marks
--   the id of each delivery, those of one webhook together
--   the progress and the attempt line of each delivery, in the same order
--   for each webhook: its id, and the number of its deliveries
-- Reply: 1, or nil

-- As in `lib/lists.lua`.
local RECORD_OVERHEAD = 200

local call, state, records = redis.call, KEYS[2], KEYS[3]
local event_count, delivery_count = tonumber(ARGV[3]), tonumber(ARGV[4])
local first_id = 5 + event_count + 2 * delivery_count
local first_webhook = first_id + 2 * delivery_count

local at = 5
for event = 1, event_count do
  local chains = tonumber(ARGV[at])
  for _, copy_mark in ipairs(call('HMGET', KEYS[3 + event], unpack(ARGV, at + chains + 1, at + 2 * chains))) do
    if copy_mark then
      return false
    end
  end
  at = at + 1 + 2 * chains
end
for _, record in ipairs(call('HMGET', records, unpack(ARGV, first_id, first_id + delivery_count - 1))) do
  if record then
    return false
  end
end
for webhook_at = first_webhook, #ARGV, 2 do
  if call('HEXISTS', KEYS[1], 'wh:' .. ARGV[webhook_at]) == 0 then
    return false
  end
end

at = 5
for event = 1, event_count do
  local chains = tonumber(ARGV[at])
  call('HDEL', KEYS[3 + event], unpack(ARGV, at + 1, at + chains))
  at = at + 1 + 2 * chains
end
local clock = call('TIME')
local next_position, this_hour = clock[1] * 1000000 + clock[2], string.format('s%d', math.floor(clock[1] / 3600))
local id_at, list_key = first_id, 4 + event_count
for webhook_at = first_webhook, #ARGV, 2 do
  local webhook_id, successes = ARGV[webhook_at], ARGV[webhook_at + 1]
  local fields, members, added_bytes = {}, {}, 0
  for index = 1, 2 * successes, 2 do
    local position = string.format('%d', next_position)
    -- As in `lib/record_layout.lua`: the format's version, the status, the position and the number of attempts.
    local record = '1 succeeded ' .. position .. ' 1\n' .. ARGV[id_at + delivery_count]
    fields[index], fields[index + 1], members[index], members[index + 1] = ARGV[id_at], record, position, ARGV[id_at]
    id_at, next_position, added_bytes = id_at + 1, next_position + 1, added_bytes + #record + RECORD_OVERHEAD
  end
  call('HSET', records, unpack(fields))
  call('ZADD', KEYS[list_key], unpack(members))
  call('HDEL', state, 'failing:' .. webhook_id, 'failures:' .. webhook_id)
  local list_bytes = call('HINCRBY', state, 'bytes:' .. webhook_id .. ':succeeded', string.format('%d', added_bytes))
  if list_bytes > tonumber(ARGV[2]) or call('ZCARD', KEYS[list_key]) > tonumber(ARGV[1]) then
    -- Includes: lists
    trim_history(webhook_id .. ':succeeded', list_bytes, tonumber(ARGV[1]), tonumber(ARGV[2]), 1)
  end
  if call('HINCRBY', KEYS[list_key + 1], this_hour, successes) == tonumber(successes) then
    -- Includes: count_attempts
    begin_hour(KEYS[list_key + 1])
  end
  list_key = list_key + 2
end
return 1
