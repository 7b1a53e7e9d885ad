-- Enforces a webhook's `rate_limit` and `max_in_flight` across all dispatchers.
--
-- Includes: prelude
-- Keys: pace:<webhook> or slots:<webhook> for each request
-- Arguments: any number of requests, each one of
--   'pace', webhook, the interval, the number of requests, the longest wait (times in microseconds)
--   'occupy', webhook, owner, the most slots, the slot's lifetime in milliseconds
--   'vacate', webhook, owner
-- Reply: for each request, { 1 if it is granted, the wait in microseconds }

local replies = {}

local function pace(key, interval, count, max_wait)
  local stored = call('HMGET', key, 'interval', 'next')
  local start = tonumber(stored[1]) == interval and math.max(now_us, tonumber(stored[2])) or now_us
  local wait = start - now_us
  if wait > max_wait then
    return { 0, wait }
  end
  call('HSET', key, 'interval', int(interval), 'next', int(start + count * interval))
  call('PEXPIRE', key, int((wait + count * interval) / 1000 + 1000))
  return { 1, wait }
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
    reply = pace(prefix .. 'pace:' .. webhook, tonumber(next_arg()), tonumber(next_arg()), tonumber(next_arg()))
  elseif request == 'occupy' then
    reply = occupy(prefix .. 'slots:' .. webhook, next_arg(), tonumber(next_arg()), tonumber(next_arg()))
  else
    call('ZREM', prefix .. 'slots:' .. webhook, next_arg())
  end
  replies[#replies + 1] = reply
end
return replies
