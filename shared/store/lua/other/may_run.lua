-- Asks whether the Redis user's ACL rules allow a command, without running it.
--
-- Includes: prelude
-- Keys: none is used
-- Arguments: the words of the command
-- Reply: 0 if it is forbidden; 1 if it is allowed, or if the server cannot tell

local could_tell, allowed = pcall(function()
  return redis.acl_check_cmd(unpack(ARGV))
end)
return (allowed or not could_tell) and 1 or 0
