-- The lists of a webhook's deliveries, one for each status. A list is named `<webhook>:<status>`.
--
-- Includes: trimming
-- Keys: state, deliveries, h:<list>

local records = prefix .. 'deliveries'

local function history_key(list)
  return prefix .. 'h:' .. list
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
