-- Finds out whether Redis may have forgotten a change to this app. See `journal/trust.rs`.
--
-- Includes: prelude
-- Keys: journal

-- The hash in which Redis notes what the journal has of this app. `journal/mod.rs` lists its fields.
local marks = prefix .. 'journal'

-- A section of INFO; '' if the Redis user may not ask.
local function read_info(section)
  local could_tell, is_allowed = pcall(function()
    return redis.acl_check_cmd('INFO')
  end)
  local info = (is_allowed or not could_tell) and redis.pcall('INFO', section)
  return type(info) == 'string' and info or ''
end

-- Names this server's history of writes. Redis chooses a new one at every restart and every failover, which are
-- the times when it can have forgotten something. Without INFO it is always '', and only lost marks show a loss.
local replication = read_info('replication')
local server = string.match(replication, 'master_replid:(%x+)') or ''

-- Redis also chooses a new one when it gets its first replica, and a backup with `redis-cli --rdb` counts as that. This
-- second name stays the same then: it is that of the process, and of the primary that the process took over from.
local function time_as_primary()
  local process = string.find(replication, 'role:master', 1, true) and string.match(read_info('server'), 'run_id:(%x+)')
  return process and process .. (string.match(replication, 'master_replid2:(%x+)') or '') or ''
end

local is_trusted = call('HGET', marks, 'trusted_on') == server
if not is_trusted then
  local trusted_during = call('HGET', marks, 'trusted_during')
  is_trusted = trusted_during and trusted_during ~= '' and trusted_during == time_as_primary()
  if is_trusted then
    -- This only spares later calls the second look, so a full Redis may refuse it.
    redis.pcall('HSET', marks, 'trusted_on', server)
  end
end

local function trust()
  if not is_trusted then
    call('HSET', marks, 'trusted_on', server, 'trusted_since', int(now_us))
    is_trusted = true
  end
  call('HSET', marks, 'trusted_during', time_as_primary())
end
