-- Lists the deliveries that have failed and block their keys, and forgets those that are in no line any more.
--
-- Includes: record_order
-- Keys: line:<webhook>, heads:<webhook>, blockers:<webhook>, blocker_messages
-- Arguments: the webhook, the most to list
-- Reply: { how many there are, a list of { delivery's id, since when it blocks, how many wait behind it } }

local webhook, limit = next_arg(), tonumber(next_arg())
local found, blockers = call('ZRANGE', blockers_key(webhook), 0, limit - 1, 'WITHSCORES'), {}
for index = 1, #found, 2 do
  local place, id = place_of(found[index]), string.sub(found[index], PLACE_LENGTH + 1)
  if first_entry(webhook, place) then
    local length = call('ZLEXCOUNT', line_key(webhook), beginning_with(key_of(place)))
    blockers[#blockers + 1] = { id, found[index + 1], length - 1 }
  else
    forget_blocker(webhook, place, id)
  end
end
return { call('ZCARD', blockers_key(webhook)), blockers }
