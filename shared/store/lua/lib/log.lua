-- An app's event log: the layout of its entries, and trimming.
--
-- Includes: trimming
-- Keys: state, log

local log = prefix .. 'log'

-- Where each value is among an entry's fields. The offset is the number of bytes logged before the entry, so the size of
-- the log is known without reading it. `log.rs` explains the tags.
local OFFSET, LOGGED_AT, MISSED_BY, EVENT, TAGS = 2, 4, 6, 8, 10

-- What Redis spends on an entry besides its text.
local ENTRY_OVERHEAD = 50

-- An entry's id is `0-<sequence>`.
local function sequence_of(entry_id)
  return tonumber(string.sub(entry_id, 3))
end

-- Adds an entry at `offset`. `entry_id` is '0-*' for the next sequence. Returns its sequence, and the next entry's offset.
local function add_entry(entry_id, offset, missed_by, event, tags)
  local added = call('XADD', log, entry_id, 'o', int(offset), 't', int(now), 'm', missed_by, 'e', event, 'w', tags)
  return sequence_of(added), offset + #event + #missed_by + #tags + ENTRY_OVERHEAD
end

-- Returns the sequence, the offset and the time of the oldest entry, or of the first from the id `from` on.
local function oldest_event(from)
  local entry = call('XRANGE', log, from or '-', '+', 'COUNT', 1)[1]
  if entry then
    return sequence_of(entry[1]), tonumber(entry[2][OFFSET]), tonumber(entry[2][LOGGED_AT])
  end
end

-- The sequence of the last event that was logged, even if it has been trimmed since; 0 before the first.
local function newest_sequence()
  local last_id = (call('XREVRANGE', log, '+', '-', 'COUNT', 1)[1] or {})[1]
  local info = not last_id and call('EXISTS', log) == 1 and call('XINFO', 'STREAM', log) or {}
  for index = 1, #info, 2 do
    if info[index] == 'last-generated-id' then
      last_id = info[index + 1]
    end
  end
  return last_id and sequence_of(last_id) or 0
end

-- Trims the log of `length` entries, which lie between the byte offsets `first` and `last`. At least `keep`
-- entries stay. Returns the offset of the oldest entry left.
local function trim_log(length, first, last, max_entries, max_bytes, keep)
  while length > keep and (length > max_entries or last - first > max_bytes) do
    local fitting = math.floor(length * trim_target(max_bytes) / math.max(last - first, 1))
    length = math.max(keep, math.min(length - 1, trim_target(max_entries), fitting))
    call('XTRIM', log, 'MAXLEN', int(length))
    local _, offset = oldest_event()
    first = offset or last
  end
  return first
end
