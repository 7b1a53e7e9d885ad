-- Debug builds add this to the prelude. It makes it an error to touch a key that was not declared.

local EVERY_ARGUMENT_IS_A_KEY = { DEL = true, EXISTS = true, MGET = true, UNLINK = true }

call = function(command, ...) -- luacheck: ignore 311 (a script need not call anything)
  local keys = EVERY_ARGUMENT_IS_A_KEY[command] and { ... } or { (select(command == 'XINFO' and 2 or 1, ...)) }
  for _, key in ipairs(keys) do
    if not is_declared(key) then
      error(command .. ' on the undeclared key ' .. key)
    end
  end
  return redis.call(command, ...)
end
