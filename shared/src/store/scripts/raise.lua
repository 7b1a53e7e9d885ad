-- Raises a field of KEYS[1] to at least the number given, and returns it.

local field, least = take(), tonumber(take())
local stored = tonumber(call('HGET', KEYS[1], field)) or 0
if least > stored then
  call('HSET', KEYS[1], field, int(least))
end
return math.max(least, stored)
