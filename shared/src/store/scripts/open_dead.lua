-- For each offset and app, whether that dead letter is still open.

local replies = {}
while more() do
  local offset, app = tonumber(take()), take()
  need_to_check(offset, app)
  replies[#replies + 1] = not ask_for_keys() and is_open(offset, app) and 1 or 0
end
return ask_for_keys() or replies
