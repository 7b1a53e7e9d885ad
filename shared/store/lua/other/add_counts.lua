-- Adds to the counts of one minute or hour. A call that is sent again counts twice.
--
-- Includes: prelude
-- Keys: that of the minute or hour
-- Arguments: for how many seconds to keep it, then pairs of a name and an amount
-- Reply: 1

local lifetime = next_arg()
while has_more_args() do
  call('HINCRBY', KEYS[1], next_arg(), next_arg())
end
return call('EXPIRE', KEYS[1], lifetime)
