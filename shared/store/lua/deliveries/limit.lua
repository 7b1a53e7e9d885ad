-- Enforces a webhook's `rate_limit` and `max_in_flight`, and its app's rate, across all dispatchers.
--
-- Includes: prelude
-- Keys: pace:<webhook> and pace:*, or slots:<webhook> for each request
-- Arguments: any number of requests, each one of
--   'pace', webhook, the interval, the number of requests, the longest wait, the app's interval or 0
--     (times in microseconds)
--   'occupy', webhook, owner, the most slots, the slot's lifetime in milliseconds
--   'vacate', webhook, owner
-- Reply: for each request, { 1 if it is granted, the wait in microseconds }

local replies = {}

local function next_turn(key, interval)
  local stored = call('HMGET', key, 'interval', 'next')
  return tonumber(stored[1]) == interval and math.max(now_us, tonumber(stored[2])) or now_us
end

local function take_turns(key, start, interval, count)
  call('HSET', key, 'interval', int(interval), 'next', int(start + count * interval))
  call('PEXPIRE', key, int((start - now_us + count * interval) / 1000 + 1000))
end

local function pace(key, interval, count, max_wait, app_interval)
  local app_key = prefix .. 'pace:*'
  local app_start = app_interval > 0 and next_turn(app_key, app_interval) or now_us
  local start = math.max(next_turn(key, interval), app_start)
  local wait = start - now_us
  if wait > max_wait then
    return { 0, wait }
  end
  take_turns(key, start, interval, count)
  -- The app pays at its own next turn, so that waiting for a slow webhook wastes none of the others' share.
  if app_interval > 0 then
    take_turns(app_key, app_start, app_interval, count)
  end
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
    local interval, count = tonumber(next_arg()), tonumber(next_arg())
    reply = pace(prefix .. 'pace:' .. webhook, interval, count, tonumber(next_arg()), tonumber(next_arg()))
  elseif request == 'occupy' then
    reply = occupy(prefix .. 'slots:' .. webhook, next_arg(), tonumber(next_arg()), tonumber(next_arg()))
  else
    call('ZREM', prefix .. 'slots:' .. webhook, next_arg())
  end
  replies[#replies + 1] = reply
end
return replies
