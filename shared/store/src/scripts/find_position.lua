-- Finds where deliveries stand in their lines.
--
-- Keys: line:<webhook> of each delivery
-- Arguments: for each delivery, its webhook and its place
-- Reply: for each delivery, nil if it is in no line, or
--   { its order number, how many are ahead of it, the location of the first in line }

local replies = {}
while has_more_args() do
  local webhook, place = next_arg(), next_arg()
  local head, reply = first_entry(webhook, key_of(place)), false
  if head and place_of(head) == place then
    reply = { order_number_of(head), 0, location_of(head) }
  else
    local own = first_entry(webhook, place)
    reply = own and { order_number_of(own), call('ZLEXCOUNT', line_key(webhook), '[' .. head, '(' .. own), location_of(head) }
  end
  replies[#replies + 1] = reply or false
end
return replies
