-- Makes an orphan of a free queue in which a dispatcher has found messages, so that it gets a reader.
--
-- Includes: backlogs
-- Keys: see `lib/backlogs.lua`
-- Arguments: the queue
-- Reply: 1

local queue = tonumber(next_arg())
if call('ZSCORE', free, queue) then
  make_orphan(queue)
end
return 1
