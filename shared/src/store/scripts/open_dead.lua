-- For each offset and app, whether that dead letter is still open.

local replies = {}
while more() do
  replies[#replies + 1] = is_open(tonumber(take()), take()) and 1 or 0
end
return replies
