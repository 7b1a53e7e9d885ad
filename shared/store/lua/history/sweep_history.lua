-- Trims some of an app's lists of deliveries, by age and by size.
--
-- Includes: lists
-- Keys: state, deliveries, h:<list> of each list
-- Arguments: the greatest age in milliseconds, the most entries and the most bytes of a list of ended
--   deliveries, the most bytes of a list of pending ones, then each list as <webhook>:<status>
-- Reply: the bytes that each list still holds

local max_age_ms, max_entries, max_bytes = tonumber(next_arg()), tonumber(next_arg()), tonumber(next_arg())
local max_pending_bytes = tonumber(next_arg())
-- No schedule lasts this long, so such a delivery's message was purged from its queue.
local ABANDONED_MS = 300 * 86400000
local sizes = {}

while has_more_args() do
  local list = next_arg()
  local pending = string.find(list, ':pending$')
  local bytes = tonumber(call('HGET', state, 'bytes:' .. list)) or 0
  local cutoff = int((now - (pending and ABANDONED_MS or max_age_ms)) * 1000)
  local freed = drop_deliveries(list, call('ZCOUNT', history_key(list), '-inf', cutoff))
  if freed > 0 then
    bytes = call('HINCRBY', state, 'bytes:' .. list, int(-freed))
  end
  if pending then
    bytes = trim_history(list, bytes, math.huge, max_pending_bytes, 0)
  else
    bytes = trim_history(list, bytes, max_entries, max_bytes, 0)
  end
  if call('EXISTS', history_key(list)) == 0 then
    call('HDEL', state, 'bytes:' .. list)
  end
  sizes[#sizes + 1] = math.max(bytes, 0)
end
return sizes
