-- Stores an entry of the audit trail, and drops the oldest entries that no longer fit.
--
-- Keys: entries, by_time, by_app, sizes
-- Arguments: the entry's id, its app, its JSON, the most bytes of one app's entries, the most bytes of all
-- Reply: 1

local entries, by_time, by_app, sizes = KEYS[1], prefix .. 'by_time', prefix .. 'by_app', prefix .. 'sizes'
local id, app, entry = next_arg(), next_arg(), next_arg()
local max_app_bytes, max_bytes = tonumber(next_arg()), tonumber(next_arg())

-- What Redis spends on an entry besides its text.
local ENTRY_OVERHEAD = 350
-- If the budget has been lowered, the trail shrinks over many calls, so that none of them stalls Redis.
local MAX_DROPPED = 200

local function count(owner, bytes)
  call('HINCRBY', sizes, '*', int(bytes))
  if call('HINCRBY', sizes, owner, int(bytes)) <= 0 then
    call('HDEL', sizes, owner)
  end
end

local function drop(dropped_id, owner)
  if call('ZREM', by_time, dropped_id .. ':' .. owner) == 1 then
    count(owner, -call('HSTRLEN', entries, dropped_id) - ENTRY_OVERHEAD)
  end
  call('ZREM', by_app, owner .. ':' .. dropped_id)
  call('HDEL', entries, dropped_id)
end

local function size_of(owner)
  return tonumber(call('HGET', sizes, owner)) or 0
end

drop(id, app)
for _ = 1, MAX_DROPPED do
  local own = size_of(app) + #entry > max_app_bytes and call('ZRANGEBYLEX', by_app, '[' .. app .. ':', '(' .. app .. ';', 'LIMIT', 0, 1)[1]
  local anyones = size_of('*') + #entry > max_bytes and call('ZRANGE', by_time, 0, 0)[1]
  if own then
    drop(string.sub(own, #app + 2), app)
  elseif anyones then
    drop(string.match(anyones, '^(.-):(.*)$'))
  else
    break
  end
end
call('HSET', entries, id, entry)
call('ZADD', by_time, 0, id .. ':' .. app)
call('ZADD', by_app, 0, app .. ':' .. id)
count(app, #entry + ENTRY_OVERHEAD)
return 1
