-- Writes deliveries' records, and keeps their lists up to date.
--
-- Includes: lists, record_layout
-- Keys: state, deliveries, h:<webhook>:<status>, blocker_messages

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

local function store_record(id, webhook, record)
  local list, text = webhook .. ':' .. record.status, format_record(record)
  call('HSET', records, id, text)
  call('ZADD', history_key(list), record.position, id)
  note_growth(list, #text + RECORD_OVERHEAD)
end

-- Writes the first record of a row of `record.lua`.
local function create_record(row)
  local position, count = int(now_us + records_begun), row.attempt_line == '' and 0 or 1
  records_begun = records_begun + 1
  store_record(row.id, row.webhook, {
    status = row.status, position = position, count = count, progress = row.progress, attempts = row.attempt_line,
  })
end

-- The same attempt lines without their requests and responses, either of which can repeat part of the payload.
local function without_content(attempt_lines)
  return (string.gsub(attempt_lines, '[^\n]+', function(line)
    local attempt = cjson.decode(line)
    attempt.request, attempt.response, attempt.response_headers = nil, nil, nil
    return cjson.encode(attempt)
  end))
end

-- The same progress with the mark of an erasure, and without its ordering key. cjson would round a large sequence.
local function as_erased(progress)
  local first, last = string.find(progress, ',"ordering_key":"', 1, true)
  if first then
    local rest = string.sub(progress, last + 1)
    local closing_quote = string.find((string.gsub(rest, '\\.', '__')), '"', 1, true)
    progress = string.sub(progress, 1, first - 1) .. string.sub(rest, closing_quote + 1)
  end
  return string.find(progress, ERASED_MARK, 1, true) and progress or '{' .. ERASED_MARK .. ',' .. string.sub(progress, 2)
end

-- Has `change` edit the progress and the attempts of the delivery's record, if it has one.
local function rewrite_record(id, change)
  local old = call('HGET', records, id)
  local record = parse_record(old)
  if record then
    change(record)
    local text, list = format_record(record), cjson.decode(record.progress).webhook_id .. ':' .. record.status
    call('HSET', records, id, text)
    call('HINCRBY', state, 'bytes:' .. list, int(#text - #old))
  end
end

-- `blocker_messages` keeps the message of each delivery that blocks an ordering key; see `lib/record_order.lua`.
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

-- Adds the row's attempt to the record whose text is `old`. If the row's step `is_applied`, the record also gets the row's
-- status and progress.
local function update_record(row, old, is_applied)
  local record = parse_record(old)
  if not record then
    return
  end
  local old_list, attempt_line = row.webhook .. ':' .. record.status, row.attempt_line
  if call('ZREM', history_key(old_list), row.id) == 1 then
    note_growth(old_list, -#old - RECORD_OVERHEAD)
  end
  local was_erased = string.find(record.progress, ERASED_MARK, 1, true)
  -- An id that is used again gives its deliveries the same ids, but their attempts are not the earlier event's.
  if is_applied and sequence_in(row.progress) > sequence_in(record.progress) then
    record.position, record.count, record.attempts, was_erased = int(now_us), 0, '', false
  end
  if was_erased then
    attempt_line = without_content(attempt_line)
  end
  if attempt_line ~= '' and not string.find(record.attempts, attempt_line, 1, true) then
    record.count, record.attempts = record.count + 1, record.attempts .. attempt_line
    if record.count > KEPT_ATTEMPTS then
      record.attempts = string.gsub(record.attempts, '^\n[^\n]*', '')
    end
  end
  if is_applied then
    record.status, record.progress = row.status, was_erased and as_erased(row.progress) or row.progress
  end
  store_record(row.id, row.webhook, record)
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
