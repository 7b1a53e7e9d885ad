-- Stores what a backlog's reader has found, or frees the queue.
--
-- The queue is freed only if no message has joined it since the reader's last report. A message that joins
-- later is told so by `joined_backlog.lua`, and is published again elsewhere. So none is left unread.
--
-- Includes: backlogs
-- Keys: see `lib/backlogs.lua`
-- Arguments: the queue, its app, its webhook, its reader, its status as JSON, and the number of joins at
--   which to free it or ''
-- Reply: { the number of joins, the size of the largest }, or nil if the queue is now free or is no longer
--   this reader's

local queue, app, webhook, reader = next_arg(), next_arg(), next_arg(), next_arg()
local status, free_at_joins = cjson.decode(next_arg()), tonumber(next_arg())

local loan = read_loan(queue)
if not is_lent_to(loan, app, webhook) or loan.reader ~= reader then
  return false
end

-- A queue that has just been borrowed is empty only because its first message is still on the way.
if status.waiting == 0 and now < (loan.awaits_join_until or 0) then
  return { loan.joins, loan.largest }
end

if free_at_joins == loan.joins then
  call('HDEL', loans, queue)
  call('ZADD', free, queue, queue)
  if call('HDEL', queue_of, app .. ' ' .. webhook) == 1 and call('HINCRBY', pool, 'app:' .. app, -1) <= 0 then
    call('HDEL', pool, 'app:' .. app)
  end
  note_change()
  return false
end

-- The reader may have found the queue empty just before the latest join. Its next report will tell.
if status.waiting == 0 and loan.joins ~= (loan.reported_joins or 0) then
  status = loan.status
end
if status.is_holding ~= loan.status.is_holding then
  note_change()
end
loan.status, loan.reported_joins = status, loan.joins
write_loan(loan)
return { loan.joins, loan.largest }
