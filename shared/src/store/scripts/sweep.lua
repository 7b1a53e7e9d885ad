-- Trims an app's log and histories by age and by their share of the overall budget, which
-- writing to them does not do for an app that has gone quiet. Returns the size of each.

local log_ms, log_entries, log_bytes = tonumber(take()), tonumber(take()), tonumber(take())
local history_ms, history_entries, history_bytes = tonumber(take()), tonumber(take()), tonumber(take())
-- No schedule lasts this long, so such a delivery's message was purged from its queue.
local ABANDONED_MS = 300 * 86400000
local sizes = {}

local function sweep_log(last)
  local sequence, first, time = oldest_event()
  if not sequence then
    return
  end
  local length = call('XLEN', log)
  if time < now - log_ms then
    local old, young = sequence, sequence + length
    while young - old > 1 do
      local middle = math.floor((old + young) / 2)
      local _, _, at = oldest_event('0-' .. int(middle))
      if at and at < now - log_ms then
        old = middle
      else
        young = middle
      end
    end
    length = length - call('XTRIM', log, 'MINID', '0-' .. int(young))
    local _, offset = oldest_event()
    first = offset or last
  end
  first = trim_log(length, first, last, log_entries, log_bytes, 0)
  call('HSET', state, 'log_first', int(first))
  sizes[#sizes + 1] = math.max(last - first, 0)
end

local function sweep_history(list, bytes)
  local pending = string.find(list, ':pending$')
  local cutoff = int((now - (pending and ABANDONED_MS or history_ms)) * 1000)
  local freed = drop_deliveries(list, call('ZCOUNT', history_key(list), '-inf', cutoff))
  if freed > 0 then
    bytes = call('HINCRBY', state, 'bytes:' .. list, int(-freed))
  end
  if not pending then
    sizes[#sizes + 1] = math.max(0, trim_history(list, bytes, history_entries, history_bytes, 0))
  end
  if call('EXISTS', history_key(list)) == 0 then
    call('HDEL', state, 'bytes:' .. list)
  end
end

local fields = call('HGETALL', state)
for index = 1, #fields, 2 do
  local list, value = string.match(fields[index], '^bytes:(.*)$'), tonumber(fields[index + 1])
  if list then
    sweep_history(list, value)
  elseif fields[index] == 'log_last' then
    sweep_log(value)
  end
end
return sizes
