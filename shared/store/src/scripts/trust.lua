-- Comes before every script that reads or writes what the journal holds. See `journal/trust.rs`.
--
-- Keys: journal

-- The hash in which Redis notes what the journal has of this app. `journal/mod.rs` lists its fields.
local marks = prefix .. 'journal'

-- Names this server's history of writes. Redis chooses a new one at every restart and every failover, which are
-- the times when it can have forgotten something. If the Redis user may not ask, it is always '', and only lost
-- marks show a loss.
local function replication_id()
  local could_tell, is_allowed = pcall(function()
    return redis.acl_check_cmd('INFO')
  end)
  local info = (is_allowed or not could_tell) and redis.pcall('INFO', 'replication')
  return type(info) == 'string' and string.match(info, 'master_replid:(%x+)') or ''
end

local server = replication_id()
local is_trusted = call('HGET', marks, 'trusted_on') == server

local function trust()
  if not is_trusted then
    call('HSET', marks, 'trusted_on', server, 'trusted_since', int(now_us))
    is_trusted = true
  end
end
