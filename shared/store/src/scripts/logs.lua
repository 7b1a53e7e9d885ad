-- Comes before the scripts that trim an app's event log or its lists of deliveries.
--
-- Keys: state, log, deliveries, h:<webhook>:<status>

local state = prefix .. 'state'
local log = prefix .. 'log'
local records = prefix .. 'deliveries'

local function history_key(list)
  return prefix .. 'h:' .. list
end

-- Each log entry's field `o` is the number of bytes logged before it, so the size of the log is
-- known without reading it. Returns the oldest entry's sequence, offset and time.
local function oldest_event(from)
  local entry = call('XRANGE', log, from or '-', '+', 'COUNT', 1)[1]
  if entry then
    return tonumber(string.sub(entry[1], 3)), tonumber(entry[2][2]), tonumber(entry[2][4])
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
  return last_id and tonumber(string.sub(last_id, 3)) or 0
end

-- Trimming goes a sixteenth below the limit, so that it runs once for many entries.
local function trim_target(limit)
  return math.ceil(limit * 15 / 16)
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

-- What Redis spends on a record besides its text.
local RECORD_OVERHEAD = 200

-- Removes the `count` oldest deliveries of a list, and returns the bytes freed.
local function drop_deliveries(list, count)
  local freed = 0
  while count > 0 do
    -- ZPOPMIN would also print each score, which costs more than all the rest.
    local last = int(math.min(count, 500) - 1)
    local ids = call('ZRANGE', history_key(list), '0', last)
    if #ids == 0 then
      break
    end
    call('ZREMRANGEBYRANK', history_key(list), '0', last)
    for _, record in ipairs(call('HMGET', records, unpack(ids))) do
      freed = freed + (record and #record or 0) + RECORD_OVERHEAD
    end
    call('HDEL', records, unpack(ids))
    count = count - #ids
  end
  return freed
end

-- Trims a list of deliveries that holds `bytes`. At least `keep` entries stay. Returns the bytes left.
local function trim_history(list, bytes, max_entries, max_bytes, keep)
  local length = call('ZCARD', history_key(list))
  local before = bytes
  while length > keep and (length > max_entries or bytes > max_bytes) do
    local fitting = math.floor(length * trim_target(max_bytes) / math.max(bytes, 1))
    local target = math.max(keep, math.min(length - 1, trim_target(max_entries), fitting))
    bytes = bytes - drop_deliveries(list, length - target)
    length = target
  end
  if bytes ~= before then
    call('HSET', state, 'bytes:' .. list, int(bytes))
  end
  return bytes
end
