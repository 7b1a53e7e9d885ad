-- Comes after `lines.lua`. Returns false if the delivery is in no line, and otherwise
-- { its order number, how many are ahead of it, the location of the first in line }.
local function position_of(webhook, place)
  local head = first_entry(webhook, key_of(place))
  if head and place_of(head) == place then
    return { order_number_of(head), 0, location_of(head) }
  end
  local own = first_entry(webhook, place)
  return own and { order_number_of(own), call('ZLEXCOUNT', line_key(webhook), '[' .. head, '(' .. own), location_of(head) } or false
end

