-- The index of dead letters. `dead_index.rs` describes the keys.
--
-- Includes: prelude
-- Keys: state, letters, all, counts, omitted, and on request the keys of single apps and of resolved offsets
-- Arguments, before the script's own: a random name for a new epoch, the days that a dead letter is kept

local state, letters, all = KEYS[1], prefix .. 'letters', prefix .. 'all'
local counts, omitted = prefix .. 'counts', prefix .. 'omitted'
local new_epoch, days = next_arg(), tonumber(next_arg())
local keep_ms = int((days + 2) * 86400000)
-- What Redis spends on an entry besides its summary.
local ENTRY_OVERHEAD = 350

-- If the stream is deleted and made again, its offsets start over. So the keys that hold offsets have the
-- name of an epoch in them, and a rebuilt index begins a new epoch.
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
    need_key((bit_of(offset)))
    need_key(purged_key(app))
  end
end

local function is_open(offset, app)
  return not epoch or (call('GETBIT', bit_of(offset)) == 0 and offset >= tonumber(call('GET', purged_key(app)) or 0))
end

-- Also returns whether those keys are declared already.
local function need_to_remove(id)
  local summary = call('HGET', letters, id)
  return not summary or need_key(app_list(app_of(summary)))
end

local function count_letters_of(app)
  local count = call('ZCARD', app_list(app))
  if count > 0 then
    call('ZADD', counts, count, app)
  else
    call('ZREM', counts, app)
  end
end

local function remove(id)
  local summary = call('HGET', letters, id)
  call('ZREM', all, id)
  if summary then
    call('HDEL', letters, id)
    call('ZREM', app_list(app_of(summary)), id)
    count_letters_of(app_of(summary))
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
  local marker = { resolved = {}, purged = kind == 'purged' and next_arg() or nil }
  for index = 1, kind == 'resolved' and tonumber(next_arg()) or 0 do
    marker.resolved[index] = tonumber(next_arg())
  end
  return marker
end

local function need_to_apply(marker)
  for _, offset in ipairs(marker.resolved) do
    need_key((bit_of(offset)))
    for _, id in ipairs(indexed_at(offset)) do
      need_to_remove(id)
    end
  end
  if marker.purged then
    need_key(purged_key(marker.purged))
    need_key(app_list(marker.purged))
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
