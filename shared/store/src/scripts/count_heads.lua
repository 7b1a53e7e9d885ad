-- Tells a backlog's reader whether its queue holds anything that can go.
--
-- Keys: line:<webhook>, heads:<webhook>
-- Arguments: the webhook, the backlog's location, the place of the queue's first message, then the places of the
--   messages that the reader has in hand
-- Reply: { how many heads are at that location and not in hand, 1 if the first message is still in a line }

local webhook, location, front = next_arg(), tonumber(next_arg()), next_arg()
local count = call('ZCOUNT', heads_key(webhook), heads_at(location))
while count > 0 and has_more_args() do
  local score = tonumber(call('ZSCORE', heads_key(webhook), next_arg()))
  if score and math.floor(score / LOCATION_SCALE) == location then
    count = count - 1
  end
end
return { count, first_entry(webhook, front) and 1 or 0 }
