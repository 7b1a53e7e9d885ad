-- Replaces a field of a hash, unless someone else has changed it.
--
-- Includes: prelude
-- Keys: the hash
-- Arguments: the field, the value that it must still have, its new value ('' for none in both)
-- Reply: 1, or 0 if it has another value

local field, old, new = next_arg(), next_arg(), next_arg()
local stored = call('HGET', KEYS[1], field) or ''
if stored ~= old and stored ~= new then
  return 0
end
if new == '' then
  call('HDEL', KEYS[1], field)
else
  call('HSET', KEYS[1], field, new)
end
return 1
