-- Comes after `lines.lua` and `write_history.lua` and before `record.lua`, and applies a delivery's step to its ordering key's line.
--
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

-- `step`, `result` and `holds_lease` are as in `record.lua`. `order` has these fields:
--   place       the delivery's place in line
--   location    where the message of a postponed delivery is, or the guard copy
--   due_at      when a retry is due
--   message     a retry's message
local function record_in_line(webhook, id, step, result, holds_lease, may_be_queued, order, max_bytes)
  local is_applied = result == 'applied'
  if step == 'end' and is_applied then
    leave_line(webhook, order.place)
    if may_be_queued then
      forget_blocker(webhook, order.place, id)
    end
  elseif step == 'retry' and result ~= 'ended' and first_entry(webhook, order.place) then
    note_blocker(webhook, order.place, id, order.message, max_bytes)
    if is_applied then
      move_within_line(webhook, order.place, ELSEWHERE, tonumber(order.due_at))
    end
  elseif (step == 'postpone' or step == 'guard') and holds_lease then
    -- Without the lease, this step comes late: a reader has taken the message already.
    move_within_line(webhook, order.place, order.location, now)
  end
end
