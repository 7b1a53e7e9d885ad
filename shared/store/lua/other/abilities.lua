-- Finds out what scripts may do on this server. Only trying tells, as some providers refuse a command in scripts
-- whatever the ACL says. It runs without the prelude, which needs `TIME`.
--
-- Keys: none is used
-- Arguments: none
-- Reply: { 1 if `TIME` works, 1 if `INFO` works }

local function works(command, ...)
  -- Asking the ACL first keeps a refusal out of its log.
  local could_tell, is_allowed = pcall(redis.acl_check_cmd, command)
  if could_tell and not is_allowed then
    return 0
  end
  local reply = redis.pcall(command, ...)
  return (type(reply) == 'table' and reply.err) and 0 or 1
end

return { works('TIME'), works('INFO', 'replication') }
