-- Marks chains as ended again, if Redis has forgotten their events.
--
-- Includes: chains
-- Keys: e:<digest> and x:<digest>:<chain> of each chain
-- Arguments: how long an ended chain is remembered in milliseconds, then for each chain its event's digest, its
--   name, and when it ended
-- Reply: 0 for each chain

local ended_ms = tonumber(next_arg())
local replies = {}

while has_more_args() do
  local digest, chain, ended_at = next_arg(), next_arg(), next_arg()
  -- If the event is known, either nothing was forgotten, or the event has been claimed anew and has new chains.
  if call('EXISTS', event_key(digest)) == 0 then
    call('SET', ended_key(digest, chain), 1, 'PXAT', int(ended_at + ended_ms))
  end
  replies[#replies + 1] = 0
end
return replies
