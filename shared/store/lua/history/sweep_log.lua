-- Trims an app's event log by age and by size. Logging an event trims it too, but not for a quiet app.
--
-- Includes: log
-- Keys: state, log
-- Arguments: the greatest age in milliseconds, the most entries, the most bytes
-- Reply: the bytes that the log still holds

local max_age_ms, max_entries, max_bytes = tonumber(next_arg()), tonumber(next_arg()), tonumber(next_arg())

local sequence, first, time = oldest_event()
if not sequence then
  return 0
end
local length, last = call('XLEN', log), tonumber(call('HGET', state, 'log_last')) or 0
local is_too_old = time < now - max_age_ms
if is_too_old then
  -- A binary search for the first entry that is young enough to stay.
  local old, young = sequence, newest_sequence() + 1
  while young - old > 1 do
    local middle = math.floor((old + young) / 2)
    local _, _, at = oldest_event('0-' .. int(middle))
    if at and at < now - max_age_ms then
      old = middle
    else
      young = middle
    end
  end
  length = length - call('XTRIM', log, 'MINID', '0-' .. int(young))
  local _, offset = oldest_event()
  first = offset or last
end
local trimmed_to = trim_log(length, first, last, max_entries, max_bytes, 0)
-- A full Redis refuses HSET, unless the script has removed something first.
if trimmed_to ~= first or is_too_old then
  call('HSET', state, 'log_first', int(trimmed_to))
end
return math.max(last - trimmed_to, 0)
