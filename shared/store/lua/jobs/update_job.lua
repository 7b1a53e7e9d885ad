-- Renews, saves, finishes or cancels a replay job.
--
-- Includes: prelude
-- Keys: active, job:<id>, cancelled:<id>
-- Arguments: the job's id, 'renew', 'begin_batch', 'save', 'finish' or 'cancel', the job's record or '',
--   the lease's length, and how long an ended job is kept (both in milliseconds)
-- Reply: 1 if the job was still unfinished, and otherwise 0

local active = KEYS[1]
local id, change, record, lease_ms, keep_ms = next_arg(), next_arg(), next_arg(), tonumber(next_arg()), next_arg()
local job, cancelled = prefix .. 'job:' .. id, prefix .. 'cancelled:' .. id

if not call('ZSCORE', active, id) then
  -- The batch that was under way when the job was cancelled still counts. Any other late write is
  -- from a retrier that lost its lease, and must not undo the finish of the one that took over.
  if change == 'save' and call('EXISTS', cancelled) == 1 then
    call('SET', job, record, 'XX', 'KEEPTTL')
  end
  return 0
end

if record ~= '' then
  call('SET', job, record)
end
if change == 'cancel' then
  call('SET', cancelled, int(now), 'PX', keep_ms)
end
if change == 'finish' or change == 'cancel' then
  call('PEXPIRE', job, keep_ms)
  call('ZREM', active, id)
else
  call('ZADD', active, int(now + lease_ms), id)
end
return 1
