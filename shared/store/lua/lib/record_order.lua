-- Applies a delivery's step to its ordering key's line.
--
-- Includes: lines, records
-- Keys: line:<webhook>, heads:<webhook>, blockers:<webhook>, blocker_messages

local function blockers_key(webhook)
  return prefix .. 'blockers:' .. webhook
end

-- Lists a delivery that has failed and blocks its key, and keeps a copy of its message if there is room.
local function note_blocker(webhook, place, id, message, max_bytes)
  call('ZADD', blockers_key(webhook), 'NX', int(now), place .. id)
  call('PEXPIRE', blockers_key(webhook), LINE_MS)
  local bytes = tonumber(call('HGET', blocker_messages, 'bytes')) or 0
  if bytes + #message <= max_bytes and call('HSETNX', blocker_messages, id, message) == 1 then
    call('HINCRBY', blocker_messages, 'bytes', #message)
    call('PEXPIRE', blocker_messages, LINE_MS)
  end
end

local function forget_blocker(webhook, place, id)
  call('ZREM', blockers_key(webhook), place .. id)
  forget_blocker_message(id)
end

-- `row`, `result` and `holds_lease` are as in `record.lua`.
local function record_in_line(row, result, holds_lease, max_bytes)
  local webhook, id, step = row.webhook, row.id, row.step
  local is_applied = result == 'applied'
  if step == 'end' and is_applied then
    leave_line(webhook, row.place)
    if row.may_have_own_message then
      forget_blocker(webhook, row.place, id)
    end
  elseif step == 'retry' and result ~= 'ended' and first_entry(webhook, row.place) then
    note_blocker(webhook, row.place, id, row.message, max_bytes)
    if is_applied then
      move_within_line(webhook, row.place, ELSEWHERE, row.due_at)
    end
  elseif (step == 'postpone' or step == 'guard') and holds_lease then
    -- Without the lease, this step comes late: a reader has taken the message already.
    move_within_line(webhook, row.place, row.location, now)
  end
end
