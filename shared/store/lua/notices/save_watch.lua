-- Moves a webhook's watch to its next phase, or ends it, unless another node has done so.
--
-- Includes: prelude
-- Keys: due, phases, failures
-- Arguments: the watch's name, the phase and the failure that the caller read, the next phase ('' for none in all),
--   and when to look again or '' to end the watch
-- Reply: 1, or 0 if it has another phase by now

local name, old_phase, old_failure, phase, due = next_arg(), next_arg(), next_arg(), next_arg(), next_arg()
local phases, failures = prefix .. 'phases', prefix .. 'failures'
local stored = call('HGET', phases, name) or ''
if stored ~= old_phase and stored ~= phase then
  return 0
end
if phase == '' then
  call('HDEL', phases, name)
else
  call('HSET', phases, name, phase)
end
if due ~= '' then
  call('ZADD', KEYS[1], due, name)
-- A failure that has been noted meanwhile keeps the watch going.
elseif (call('HGET', failures, name) or '') == old_failure then
  call('HDEL', failures, name)
  call('ZREM', KEYS[1], name)
end
return 1
