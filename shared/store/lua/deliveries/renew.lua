-- Extends leases that their owners still hold.
--
-- Includes: chains
-- Keys: o:<digest> of each lease
-- Arguments: the lease's length in milliseconds, then for each lease its event's digest, its chain and its owner
-- Reply: 0 for each lease

local lease_ms = tonumber(next_arg())
local replies = {}

while has_more_args() do
  local chains_key, chain, owner = open_chains_key(next_arg()), next_arg(), next_arg()
  local stored = call('HGET', chains_key, chain)
  if stored then
    local attempt, _, holder = parse_chain(stored)
    if holder == owner then
      lease(chains_key, chain, stored, attempt, owner, lease_ms)
    end
  end
  replies[#replies + 1] = 0
end
return replies
