-- Counts a notice among those of one kind that an app has been mailed lately, if there is room.
--
-- Includes: prelude
-- Keys: mailed:<app>:<kind>
-- Arguments: the notice's key, the most notices, the time for which each counts in milliseconds
-- Reply: 1 if it may be mailed, or 0

local notice, most, lifetime = next_arg(), tonumber(next_arg()), tonumber(next_arg())
call('ZREMRANGEBYSCORE', KEYS[1], '-inf', int(now - lifetime))
if call('ZCARD', KEYS[1]) >= most and not call('ZSCORE', KEYS[1], notice) then
  return 0
end
call('ZADD', KEYS[1], int(now), notice)
call('PEXPIRE', KEYS[1], int(lifetime))
return 1
