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

local function is_open(offset, app)
  return not epoch or (call('GETBIT', bit_of(offset)) == 0 and offset >= tonumber(call('GET', purged_key(app)) or 0))
end

local function remove(id)
  local summary = call('HGET', letters, id)
  call('ZREM', all, id)
  if summary then
    call('HDEL', letters, id)
    call('ZREM', prefix .. 'app:' .. string.match(summary, '"app_id":"([^"]*)"'), id)
    call('HINCRBY', state, 'bytes', int(-#summary - ENTRY_OVERHEAD))
  end
end

local function resolve(offset)
  local key, bit = bit_of(offset)
  call('SETBIT', key, bit, 1)
  call('PEXPIRE', key, keep_ms)
  for _, id in ipairs(call('ZRANGEBYSCORE', all, int(offset), int(offset))) do
    remove(id)
  end
end

-- Reads the rest of a marker that stands at `offset`, and applies it if `wanted`.
local function marker(kind, offset, wanted)
  if kind == 'resolved' then
    for _ = 1, tonumber(take()) do
      local resolved = tonumber(take())
      if wanted then
        resolve(resolved)
      end
    end
  elseif kind == 'purged' then
    local app = take()
    if wanted then
      call('SET', purged_key(app), int(offset), 'PX', keep_ms)
      for _, id in ipairs(call('ZRANGEBYSCORE', prefix .. 'app:' .. app, '-inf', '(' .. int(offset))) do
        remove(id)
      end
    end
  end
end
