-- Lends a queue to each webhook that has none, and has that queue hold new deliveries. One that waits for order
-- holds up no others, as they may have other keys.
--
-- Includes: backlogs
-- Keys: see `lib/backlogs.lua`
-- Arguments: the most queues to lend, then for each request: the app, the webhook, the dispatcher that will
--   read a new loan, why the delivery waits and since when, how many queues are known to exist, the largest size to
--   grow to
-- Reply: for each request, the queue's number, or nil

local max_loans = tonumber(next_arg())

-- The borrower's message is still on its way. It may take this long to declare the queue and to publish.
local MAX_JOIN_MS = 10000

-- An app gets at most three quarters of what the others leave.
local function is_within_share(app)
  local own = tonumber(call('HGET', pool, 'app:' .. app)) or 0
  local left_by_others = max_loans - (call('HLEN', loans) - own)
  return own < left_by_others - math.floor(left_by_others / 4)
end

local function take_queue(size, max_size)
  local queue = tonumber(call('ZPOPMIN', free)[1])
  if not queue and size < max_size then
    queue = size
    call('HSET', pool, 'size', size + 1)
  end
  return queue
end

-- Returns the webhook's loan, or nil if it has none and can get none.
local function find_or_lend(app, webhook, reader, known_size, max_size)
  local queue = call('HGET', queue_of, app .. ' ' .. webhook)
  if queue then
    return read_loan(queue)
  end
  local size = size_with_forgotten(known_size)
  queue = is_within_share(app) and take_queue(size, max_size)
  if queue then
    call('HSET', queue_of, app .. ' ' .. webhook, queue)
    call('HINCRBY', pool, 'app:' .. app, 1)
    note_change()
    local loan = new_loan(queue, app, webhook, reader)
    loan.status.departed = 0
    return loan
  end
end

local replies = {}
while has_more_args() do
  local app, webhook, reader, reason = next_arg(), next_arg(), next_arg(), next_arg()
  local waiting_since = tonumber(next_arg())
  local loan = find_or_lend(app, webhook, reader, tonumber(next_arg()), tonumber(next_arg()))
  if loan and not loan.status.is_holding then
    local status = loan.status
    if status.waiting == 0 then
      status.waiting, status.oldest_waiting_at, status.reason = 1, waiting_since, reason
    end
    if reason ~= 'order' then
      status.is_holding, status.reason = true, reason
      note_change()
    end
    loan.awaits_join_until = now + MAX_JOIN_MS
    write_loan(loan)
  end
  replies[#replies + 1] = loan and loan.queue or false
end
return replies
