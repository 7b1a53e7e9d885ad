-- Whether the user's ACL rules allow the command in ARGV. A server that cannot tell is taken to allow it.

local could_tell, allowed = pcall(function()
  return redis.acl_check_cmd(unpack(ARGV))
end)
return (allowed or not could_tell) and 1 or 0
