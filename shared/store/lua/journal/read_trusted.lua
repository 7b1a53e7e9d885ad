-- Runs one command on the first key. It is a script only so that `lib/require_trust.lua` can come before it.
--
-- Includes: require_trust
-- Keys: the one to read
-- Arguments: the command, and what follows the key
-- Reply: that of the command

local command = next_arg()
return call(command, KEYS[1], unpack(ARGV, args_read + 1))
