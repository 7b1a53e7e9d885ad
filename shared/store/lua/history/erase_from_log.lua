-- Takes one step in replacing an event of the log. An entry of a stream cannot be changed, and XDEL would only hide
-- it: its bytes would stay in memory and in snapshots. So the log is copied, a part in each call, and the copy then takes
-- its place. Erasures that overlap share one copy.
--
-- Includes: log
-- Keys: log, log_copy:<epoch>, erasing:<epoch>
-- Arguments: the app's epoch, the event's sequence, the JSON that replaces the event
-- Reply: 1 if the log no longer has the payload, or 0 if this must be called again

local epoch, sequence, replacement = next_arg(), next_arg(), next_arg()
local copy, erasing = prefix .. 'log_copy:' .. epoch, prefix .. 'erasing:' .. epoch
local MAX_ENTRIES, MAX_BYTES = 250, 1048576
-- A copy whose callers have all died goes after this long.
local ABANDONED_MS = 60000

local entry = call('XRANGE', log, '0-' .. sequence, '0-' .. sequence)[1]
if not entry or entry[2][EVENT] == replacement then
  return 1
end

local last_id = (call('XREVRANGE', copy, '+', '-', 'COUNT', 1)[1] or { '0-0' })[1]
local is_new = call('HSETNX', erasing, sequence, replacement) == 1
if is_new and sequence_of(last_id) >= tonumber(sequence) then
  -- Another erasure has already copied this event with its payload, so the copy starts again.
  call('UNLINK', copy)
  last_id = '0-0'
end

local bytes = 0
for _ = 1, MAX_ENTRIES do
  local next_entry = call('XRANGE', log, '(' .. last_id, '+', 'COUNT', 1)[1]
  if not next_entry then
    -- The log may have been trimmed since the copy began.
    call('XTRIM', copy, 'MINID', '0-' .. int((oldest_event())))
    call('UNLINK', log, erasing)
    call('RENAME', copy, log)
    call('PERSIST', log)
    return 1
  end
  local fields = next_entry[2]
  last_id, bytes = next_entry[1], bytes + #fields[EVENT]
  fields[EVENT] = call('HGET', erasing, string.sub(last_id, 3)) or fields[EVENT]
  call('XADD', copy, last_id, unpack(fields))
  if bytes >= MAX_BYTES then
    break
  end
end
call('PEXPIRE', copy, ABANDONED_MS)
call('PEXPIRE', erasing, ABANDONED_MS)
return 0
