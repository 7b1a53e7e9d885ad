-- Extends leases that their owners still hold.

local lease_ms = tonumber(take())
local replies = {}

while more() do
  local open, field, owner = prefix .. 'o:' .. take(), take(), take()
  local held = call('HGET', open, field)
  if held then
    local attempt, _, holder = read_chain(held)
    if holder == owner then
      lease(open, field, held, attempt, owner, lease_ms)
    end
  end
  replies[#replies + 1] = 0
end
return replies
