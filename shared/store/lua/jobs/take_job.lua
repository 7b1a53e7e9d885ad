-- Leases the replay job that has waited longest, of an app that has none running.
--
-- Includes: prelude
-- Keys: active, apps
-- Arguments: the lease's length in milliseconds
-- Reply: the job's id, or nil

local active, apps = KEYS[1], prefix .. 'apps'
local lease_ms = tonumber(next_arg())

local busy = {}
for _, id in ipairs(call('ZRANGEBYSCORE', active, '(' .. int(now), '+inf')) do
  busy[call('HGET', apps, id) or id] = true
end
for _, id in ipairs(call('ZRANGEBYSCORE', active, '-inf', int(now))) do
  if not busy[call('HGET', apps, id) or id] then
    call('ZADD', active, int(now + lease_ms), id)
    return id
  end
end
return false
