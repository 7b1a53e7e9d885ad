-- Tells all dispatchers that a webhook has to wait. They learn of it from `sync_backlogs.lua`.
--
-- Includes: backlogs
-- Keys: see `lib/backlogs.lua`
-- Arguments: the most cooldowns to keep, then for each: `<app> <webhook>`, when it ends, and the cooldown as JSON
-- Reply: for each, 1 if it was kept, or one that lasts longer

local most, replies = tonumber(next_arg()), {}

-- Two dispatchers can each begin one before they learn of the other's.
local function outlasts(new, old)
  if new.revision ~= old.revision then
    return new.revision > old.revision
  end
  return new['until'] > old['until']
end

for _, ended in ipairs(call('ZRANGEBYSCORE', cooldown_ends, '-inf', int(now))) do
  call('HDEL', cooldowns, ended)
  call('ZREM', cooldown_ends, ended)
end
while has_more_args() do
  local name, ends_at, json = next_arg(), next_arg(), next_arg()
  local old = call('HGET', cooldowns, name)
  local has_room = old or call('HLEN', cooldowns) < most
  if has_room and (not old or outlasts(cjson.decode(json), cjson.decode(old))) then
    call('HSET', cooldowns, name, json)
    call('ZADD', cooldown_ends, ends_at, name)
    note_change()
  end
  replies[#replies + 1] = has_room and 1 or 0
end
local last_end = call('ZRANGE', cooldown_ends, -1, -1, 'WITHSCORES')[2]
if last_end then
  call('PEXPIREAT', cooldowns, last_end)
  call('PEXPIREAT', cooldown_ends, last_end)
end
return replies
