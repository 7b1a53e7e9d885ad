-- Raises a number in a hash, unless it is higher already.
--
-- Includes: prelude
-- Keys: the hash
-- Arguments: the field, the least that it must be
-- Reply: the field's value

local field, least = next_arg(), tonumber(next_arg())
local stored = tonumber(call('HGET', KEYS[1], field)) or 0
if least > stored then
  call('HSET', KEYS[1], field, int(least))
end
return math.max(least, stored)
