-- What the scripts of the dead-letter index have in common.

local state, letters, all = KEYS[1], prefix .. 'letters', prefix .. 'all'
local new_epoch, days = take(), tonumber(take())
local keep_ms = int((days + 2) * 86400000)
-- What Redis spends on an entry besides its summary.
local ENTRY_OVERHEAD = 350

-- Offsets mean nothing once the stream has been replaced, so what is keyed by them has an epoch.
local epoch = call('HGET', state, 'epoch')

local function begin_writing()
  if not epoch then
    epoch = new_epoch
    call('HSET', state, 'epoch', epoch)
  end
end

local function bit_of(offset)
  return prefix .. epoch .. ':resolved:' .. int(math.floor(offset / 65536)), int(offset % 65536)
end

local function purged_key(app)
  return prefix .. epoch .. ':purged:' .. app
end

local function app_list(app)
  return prefix .. 'app:' .. app
end

local function app_of(summary)
  return string.match(summary, '"app_id":"([^"]*)"')
end

-- Each `need_to_…` function asks for the keys that the function of that name will use.

local function need_to_check(offset, app)
  if epoch then
    need((bit_of(offset)))
    need(purged_key(app))
  end
end

local function is_open(offset, app)
  return not epoch or (call('GETBIT', bit_of(offset)) == 0 and offset >= tonumber(call('GET', purged_key(app)) or 0))
end

-- Returns whether it has them.
local function need_to_remove(id)
  local summary = call('HGET', letters, id)
  return not summary or need(app_list(app_of(summary)))
end

local function remove(id)
  local summary = call('HGET', letters, id)
  call('ZREM', all, id)
  if summary then
    call('HDEL', letters, id)
    call('ZREM', app_list(app_of(summary)), id)
    call('HINCRBY', state, 'bytes', int(-#summary - ENTRY_OVERHEAD))
  end
end

local function indexed_at(offset)
  return call('ZRANGEBYSCORE', all, int(offset), int(offset))
end

local function resolve(offset)
  local key, bit = bit_of(offset)
  call('SETBIT', key, bit, 1)
  call('PEXPIRE', key, keep_ms)
  for _, id in ipairs(indexed_at(offset)) do
    remove(id)
  end
end

-- Reads the arguments of a marker: a count and that many offsets for 'resolved', an app for 'purged'.
local function take_marker(kind)
  local marker = { resolved = {}, purged = kind == 'purged' and take() or nil }
  for index = 1, kind == 'resolved' and tonumber(take()) or 0 do
    marker.resolved[index] = tonumber(take())
  end
  return marker
end

local function need_to_apply(marker)
  for _, offset in ipairs(marker.resolved) do
    need((bit_of(offset)))
    for _, id in ipairs(indexed_at(offset)) do
      need_to_remove(id)
    end
  end
  if marker.purged then
    need(purged_key(marker.purged))
    need(app_list(marker.purged))
  end
end

-- Applies a marker that stands at `position` in the stream.
local function apply(marker, position)
  for _, offset in ipairs(marker.resolved) do
    resolve(offset)
  end
  if marker.purged then
    call('SET', purged_key(marker.purged), int(position), 'PX', keep_ms)
    for _, id in ipairs(call('ZRANGEBYSCORE', app_list(marker.purged), '-inf', '(' .. int(position))) do
      remove(id)
    end
  end
end
