-- Enforces a webhook's `rate_limit` and `max_in_flight` across all dispatchers.
--
-- Keys: pace:<webhook> or slots:<webhook> for each request
-- Arguments: any number of requests, each one of
--   'pace', webhook, interval, '1' if it has a turn, longest wait, horizon (all times in microseconds)
--   'occupy', webhook, owner, the most slots, the slot's lifetime in milliseconds
--   'vacate', webhook, owner
-- Reply: for each request, { 1 if it is granted, the wait in microseconds }

local replies = {}

-- `next` is the earliest time for another request. `tail` is the last turn given to a delivery
-- that went away to wait; a newcomer queues behind those, and one that returns for its turn does not.
-- A turn beyond `horizon` would go unused, and enough of those would leave the receiver with nothing.
local function pace(key, interval, returning, patience, horizon)
  local stored = call('HMGET', key, 'interval', 'next', 'tail')
  local start, tail = now_us, 0
  if tonumber(stored[1]) == interval then
    start, tail = math.max(now_us, tonumber(stored[2])), tonumber(stored[3])
  end
  local granted = start - now_us <= patience and (returning or tail <= now_us)
  local turn = start
  if granted then
    start = start + interval
  else
    turn = math.max(tail + interval, start)
    if turn - now_us < horizon then
      tail = turn
    end
  end
  call('HSET', key, 'interval', int(interval), 'next', int(start), 'tail', int(tail))
  call('PEXPIRE', key, int((math.max(start, tail) - now_us) / 1000 + 1000))
  return { granted and 1 or 0, turn - now_us }
end

-- A slot expires by itself, in case its dispatcher dies.
local function occupy(key, owner, most, hold_ms)
  call('ZREMRANGEBYSCORE', key, '-inf', int(now))
  if call('ZCARD', key) >= most and not call('ZSCORE', key, owner) then
    return { 0, 0 }
  end
  call('ZADD', key, int(now + hold_ms), owner)
  if call('PTTL', key) < hold_ms then
    call('PEXPIRE', key, int(hold_ms))
  end
  return { 1, 0 }
end

while has_more_args() do
  local request, webhook = next_arg(), next_arg()
  local reply = { 1, 0 }
  if request == 'pace' then
    reply = pace(prefix .. 'pace:' .. webhook, tonumber(next_arg()), next_arg() == '1', tonumber(next_arg()), tonumber(next_arg()))
  elseif request == 'occupy' then
    reply = occupy(prefix .. 'slots:' .. webhook, next_arg(), tonumber(next_arg()), tonumber(next_arg()))
  else
    call('ZREM', prefix .. 'slots:' .. webhook, next_arg())
  end
  replies[#replies + 1] = reply
end
return replies
