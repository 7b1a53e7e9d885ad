-- Comes before `record.lua`, and writes the deliveries' history. `logs.lua` defines the key names `state`
-- and `records`.
--
-- Keys: state, deliveries, h:<webhook>:<status>, blocker_messages
--
-- A delivery's record is a field of `deliveries`, made of these lines:
--   1 <status> <position> <attempt count>   1 is the format's version, and the position is a time in microseconds
--   <progress>                              JSON
--   <attempt>                               JSON, a line for each of the latest attempts
-- The functions take `attempt_line` with its leading line break, or '' if no request was made.

local KEPT_ATTEMPTS = 32

-- In a record's progress, it says that the event's payload has been erased. An attempt that was open at that time is
-- then added without its content.
local ERASED_MARK = '"was_erased":true'

-- How many bytes each list has gained in this call, by <webhook>:<status>.
local growth = {}
local records_begun = 0

local function note_growth(list, bytes)
  growth[list] = (growth[list] or 0) + bytes
end

local function add_to_list(webhook, status, id, position, record)
  local list = webhook .. ':' .. status
  call('ZADD', history_key(list), position, id)
  note_growth(list, #record + RECORD_OVERHEAD)
end

-- Returns the position and the text of a delivery's first record.
local function new_record(status, progress, attempt_line)
  local position = int(now_us + records_begun)
  records_begun = records_begun + 1
  return position, '1 ' .. status .. ' ' .. position .. (attempt_line == '' and ' 0\n' or ' 1\n') .. progress .. attempt_line
end

-- Returns false if the delivery has a record already.
local function create_record(id, webhook, status, progress, attempt_line)
  local position, record = new_record(status, progress, attempt_line)
  if call('HSETNX', records, id, record) == 0 then
    return false
  end
  add_to_list(webhook, status, id, position, record)
  return true
end

-- The same attempt lines without their requests and responses, either of which can repeat part of the payload.
local function without_content(attempt_lines)
  return (string.gsub(attempt_lines, '[^\n]+', function(line)
    local attempt = cjson.decode(line)
    attempt.request, attempt.response, attempt.response_headers = nil, nil, nil
    return cjson.encode(attempt)
  end))
end

-- Has `change` turn the progress and the attempt lines of the delivery's record into new ones, if it has a record.
local function rewrite_record(id, change)
  local old = call('HGET', records, id) or ''
  local head, status, progress, attempts = string.match(old, '^(1 (%a+) [^\n]*\n)([^\n]*)(.*)$')
  if head then
    local record = head .. change(progress, attempts)
    call('HSET', records, id, record)
    call('HINCRBY', state, 'bytes:' .. cjson.decode(progress).webhook_id .. ':' .. status, int(#record - #old))
  end
end

-- `blocker_messages` keeps the message of each delivery that blocks an ordering key; see `record_order.lua`.
local blocker_messages = prefix .. 'blocker_messages'

local function forget_blocker_message(id)
  local bytes = call('HSTRLEN', blocker_messages, id)
  if bytes > 0 then
    call('HDEL', blocker_messages, id)
    if call('HINCRBY', blocker_messages, 'bytes', -bytes) <= 0 then
      call('DEL', blocker_messages)
    end
  end
end

local function sequence_in(progress)
  return tonumber(string.match(progress, '"sequence":(%d+)')) or 0
end

-- Adds the attempt to the delivery's record, if it has one. A `status` or `progress` of nil stays as it is.
local function update_record(id, webhook, status, progress, attempt_line)
  local old = call('HGET', records, id) or ''
  local old_status, position, count, old_progress, attempts = string.match(old, '^1 (%a+) (%d+) (%d+)\n([^\n]*)(.*)$')
  if not old_status then
    return
  end
  count = tonumber(count)
  -- An id that is used again gives its deliveries the same ids, but their attempts are not the earlier event's.
  if progress and sequence_in(progress) > sequence_in(old_progress) then
    position, count, attempts = int(now_us), 0, ''
  end
  if string.find(old_progress, ERASED_MARK, 1, true) then
    attempt_line = without_content(attempt_line)
  end
  if attempt_line ~= '' and not string.find(attempts, attempt_line, 1, true) then
    count, attempts = count + 1, attempts .. attempt_line
    if count > KEPT_ATTEMPTS then
      attempts = string.gsub(attempts, '^\n[^\n]*', '')
    end
  end
  status = status or old_status
  local record = '1 ' .. status .. ' ' .. position .. ' ' .. count .. '\n' .. (progress or old_progress) .. attempts
  call('HSET', records, id, record)
  local old_list = webhook .. ':' .. old_status
  if call('ZREM', history_key(old_list), id) == 1 then
    note_growth(old_list, -#old - RECORD_OVERHEAD)
  end
  add_to_list(webhook, status, id, position, record)
end

-- Stores the new size of each list that has changed, and trims those that are over their limits.
local function trim_changed_lists(max_entries, max_bytes, max_pending_bytes)
  for list, grown in pairs(growth) do
    local bytes = call('HINCRBY', state, 'bytes:' .. list, int(grown))
    if string.find(list, ':pending$') then
      trim_history(list, bytes, math.huge, max_pending_bytes, 1)
    else
      trim_history(list, bytes, max_entries, max_bytes, 1)
    end
  end
end
