-- The lines that keep the order of a webhook's deliveries. `lines.rs` describes the keys.
--
-- Includes: prelude
-- Keys: line:<webhook>, heads:<webhook>
--
-- An entry of `line:` is <place><order number><location>, and a place is <key><sequence><event's digest>. Each
-- part has a fixed length, so the entries sort by ordering key and then by the event's sequence.

local KEY_LENGTH, PLACE_LENGTH = 12, 43

-- The location of a delivery that is in no backlog: it is in a dispatcher, in an intake queue or in a rung.
local ELSEWHERE = 0

-- A score in `heads:` is <location> * LOCATION_SCALE + <time in milliseconds>.
local LOCATION_SCALE = 1e13

-- Longer than any wait between two steps, so the keys expire only if their deliveries' messages were purged.
local LINE_MS = int(40 * 86400000)

local changed_lines = {}

local function line_key(webhook)
  return prefix .. 'line:' .. webhook
end

local function heads_key(webhook)
  return prefix .. 'heads:' .. webhook
end

local function key_of(entry)
  return string.sub(entry, 1, KEY_LENGTH)
end

local function place_of(entry)
  return string.sub(entry, 1, PLACE_LENGTH)
end

local function order_number_of(entry)
  return string.sub(entry, PLACE_LENGTH + 1, -2)
end

local function location_of(entry)
  return tonumber(string.sub(entry, -1))
end

-- The bounds of the entries that begin with `start`, which is a key or a place.
local function beginning_with(start)
  return '[' .. start, '(' .. start .. '~'
end

local function first_entries(webhook, start, count)
  local from, to = beginning_with(start)
  return call('ZRANGEBYLEX', line_key(webhook), from, to, 'LIMIT', 0, count)
end

local function first_entry(webhook, start)
  return first_entries(webhook, start, 1)[1]
end

-- The bounds of the scores of the heads at `location`.
local function heads_at(location)
  return int(location * LOCATION_SCALE), '(' .. int((location + 1) * LOCATION_SCALE)
end

-- Notes that `entry` is first in its line, and can be attempted from `time` on.
local function note_head(webhook, entry, time)
  call('ZADD', heads_key(webhook), int(location_of(entry) * LOCATION_SCALE + time), place_of(entry))
  changed_lines[webhook] = true
end

-- Returns whether the new entry is first in its line.
local function join_line(webhook, place, order_number)
  local entry, is_first = place .. order_number .. ELSEWHERE, not first_entry(webhook, key_of(place))
  call('ZADD', line_key(webhook), 0, entry)
  if is_first then
    note_head(webhook, entry, now)
  end
  return is_first
end

local function leave_line(webhook, place)
  local first, second = unpack(first_entries(webhook, key_of(place), 2))
  if not first or place_of(first) ~= place then
    call('ZREMRANGEBYLEX', line_key(webhook), beginning_with(place))
    return
  end
  call('ZREM', line_key(webhook), first)
  call('ZREM', heads_key(webhook), place)
  if second then
    note_head(webhook, second, now)
  end
end

-- Notes where the delivery's message now is, and from when it can be attempted.
local function move_within_line(webhook, place, location, time)
  local old = first_entry(webhook, place)
  if not old then
    return
  end
  local new = string.sub(old, 1, -2) .. location
  call('ZREM', line_key(webhook), old)
  call('ZADD', line_key(webhook), 0, new)
  changed_lines[webhook] = true
  if first_entry(webhook, key_of(place)) == new then
    note_head(webhook, new, time)
  end
end

local function renew_changed_lines()
  for webhook in pairs(changed_lines) do
    call('PEXPIRE', line_key(webhook), LINE_MS)
    call('PEXPIRE', heads_key(webhook), LINE_MS)
  end
end

-- Returns false if the delivery is in no line, and otherwise
-- { its order number, how many are ahead of it, the location of the first in line }.
local function position_of(webhook, place)
  local head = first_entry(webhook, key_of(place))
  if head and place_of(head) == place then
    return { order_number_of(head), 0, location_of(head) }
  end
  local own = first_entry(webhook, place)
  if not own then
    return false
  end
  return { order_number_of(own), call('ZLEXCOUNT', line_key(webhook), '[' .. head, '(' .. own), location_of(head) }
end

