-- Replay jobs. KEYS[1] holds the unfinished ones, each scored by when its lease ends.

local request, lease_ms = take(), tonumber(take())

if request == 'take' then
  local id = call('ZRANGEBYSCORE', KEYS[1], '-inf', int(now), 'LIMIT', 0, 1)[1]
  if not id then
    return false
  end
  local job = call('GET', prefix .. 'job:' .. id)
  if job then
    call('ZADD', KEYS[1], int(now + lease_ms), id)
  else
    call('ZREM', KEYS[1], id)
  end
  return job
end

local id = take()
if request == 'add' then
  if call('ZCARD', KEYS[1]) >= tonumber(take()) then
    return 0
  end
  call('SET', prefix .. 'job:' .. id, take(), 'NX')
  call('ZADD', KEYS[1], 'NX', int(now), id)
  return 1
end

-- A retrier that lost its lease must not undo the finish of the one that took over.
if not call('ZSCORE', KEYS[1], id) then
  return 0
end
if request == 'finish' then
  call('SET', prefix .. 'job:' .. id, take(), 'PX', take())
  call('ZREM', KEYS[1], id)
else
  call('ZADD', KEYS[1], int(now + lease_ms), id)
  if request == 'save' then
    call('SET', prefix .. 'job:' .. id, take())
  end
end
return 1
