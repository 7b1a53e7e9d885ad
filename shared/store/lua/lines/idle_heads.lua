-- Lists the heads that could be attempted now, and that no dispatcher is attempting.
--
-- Includes: chains, lines
-- Keys: heads:<webhook>, and on request o:<digest> of each head
-- Arguments: the webhook, the most heads for each location, then the locations
-- Reply: a list of { place, location, score }

local DIGEST_LENGTH = 16
local webhook, limit = next_arg(), next_arg()

-- Whether any chain of the delivery is leased: its first, or a replay.
local function is_leased(chains_key)
  local fields = call('HGETALL', chains_key)
  for index = 1, #fields, 2 do
    local _, lease_end = parse_chain(fields[index + 1])
    if string.match(fields[index], '^[^/+]+') == webhook and lease_end and lease_end > now then
      return true
    end
  end
  return false
end

local idle = {}
while has_more_args() do
  local location = tonumber(next_arg())
  local lowest = location * LOCATION_SCALE
  local heads = call('ZRANGEBYSCORE', heads_key(webhook), int(lowest), int(lowest + now), 'WITHSCORES', 'LIMIT', 0, limit)
  for index = 1, #heads, 2 do
    local chains_key = open_chains_key(string.sub(heads[index], -DIGEST_LENGTH))
    if need_key(chains_key) and not is_leased(chains_key) then
      idle[#idle + 1] = { heads[index], location, heads[index + 1] }
    end
  end
end
return ask_for_keys() or idle
