-- Stores an entry of the audit trail, and drops the oldest entries that no longer fit.
--
-- Includes: prelude
-- Keys: entries, by_time, by_app, sizes, largest
-- Arguments: the entry's id, its app, its JSON, the most bytes of one app's entries, the most bytes of all
-- Reply: 1

local entries, by_time, by_app, sizes = KEYS[1], prefix .. 'by_time', prefix .. 'by_app', prefix .. 'sizes'
local largest = prefix .. 'largest'
local id, app, entry = next_arg(), next_arg(), next_arg()
local max_app_bytes, max_bytes = tonumber(next_arg()), tonumber(next_arg())

-- What Redis spends on an entry besides its text.
local ENTRY_OVERHEAD = 350
-- If the budget has been lowered, the trail shrinks over many calls, so that none of them stalls Redis.
local MAX_DROPPED = 200

local function count(owner, bytes)
  call('HINCRBY', sizes, '*', int(bytes))
  local size = call('HINCRBY', sizes, owner, int(bytes))
  if size > 0 then
    call('ZADD', largest, size, owner)
  else
    call('HDEL', sizes, owner)
    call('ZREM', largest, owner)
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

local function drop_oldest_of(owner)
  local member = call('ZRANGEBYLEX', by_app, '[' .. owner .. ':', '(' .. owner .. ';', 'LIMIT', 0, 1)[1]
  if member then
    drop(string.sub(member, #owner + 2), owner)
  end
end

-- When the trail is full, the app with the most entries makes room. If even that has few, the oldest entry goes.
local function make_room()
  local owner, oldest = call('ZRANGE', largest, -1, -1)[1], call('ZRANGE', by_time, 0, 0)[1]
  if owner and size_of(owner) > max_app_bytes / 32 then
    drop_oldest_of(owner)
  elseif oldest then
    drop(string.match(oldest, '^(.-):(.*)$'))
  end
end

drop(id, app)
for _ = 1, MAX_DROPPED do
  if size_of(app) > 0 and size_of(app) + #entry > max_app_bytes then
    drop_oldest_of(app)
  elseif size_of('*') > 0 and size_of('*') + #entry > max_bytes then
    make_room()
  else
    break
  end
end
call('HSET', entries, id, entry)
call('ZADD', by_time, 0, id .. ':' .. app)
call('ZADD', by_app, 0, app .. ':' .. id)
count(app, #entry + ENTRY_OVERHEAD)
return 1
