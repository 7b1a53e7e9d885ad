-- The part of `trust.lua` that settles the usual case: the app is trusted on this very server. If `is_surely_trusted` is
-- false, only a script that includes `require_trust` can tell more.
--
-- Keys: the second is journal

local trusted_on = redis.call('HGET', KEYS[2], 'trusted_on')
-- It is '' where scripts may not call INFO.
local is_surely_trusted = trusted_on == ''
if trusted_on and not is_surely_trusted then
  local replication = redis.pcall('INFO', 'replication')
  is_surely_trusted = type(replication) == 'string' and string.find(replication, 'master_replid:' .. trusted_on, 1, true)
end
