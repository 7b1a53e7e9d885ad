-- Counts messages that the broker has confirmed in backlog queues. See `report_backlog.lua` for why.
--
-- Includes: backlogs
-- Keys: see `lib/backlogs.lua`
-- Arguments: for each message, its queue, its app, its webhook and its size in bytes
-- Reply: for each message, 1 if the queue is still lent to that webhook, and otherwise 0

local touched, replies = {}, {}
while has_more_args() do
  local queue, app, webhook, bytes = next_arg(), next_arg(), next_arg(), tonumber(next_arg())
  local loan = touched[queue] or read_loan(queue)
  local is_lent = is_lent_to(loan, app, webhook)
  if is_lent then
    loan.joins, loan.largest = loan.joins + 1, math.max(loan.largest, bytes)
    loan.awaits_join_until, touched[queue] = nil, loan
  end
  replies[#replies + 1] = is_lent and 1 or 0
end
for _, loan in pairs(touched) do
  write_loan(loan)
end
return replies
