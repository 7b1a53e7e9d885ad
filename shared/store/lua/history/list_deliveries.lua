-- Reads a page of a webhook's deliveries.
--
-- Includes: summaries
-- Keys: deliveries, h:<webhook>:<status> of each status
-- Arguments: the webhook's id, '1' for the oldest first, the position to start from (as a ZRANGE bound), the most
--   deliveries, the most bytes to read, '1' for all attempts and not only the last, then the statuses to include
-- Reply: { a list of { id, record }, 1 if there are more }

local webhook, oldest_first, from, limit = next_arg(), next_arg() == '1', next_arg(), tonumber(next_arg())
local bytes_left, all_attempts, found = tonumber(next_arg()), next_arg(), {}
local command, to = oldest_first and 'ZRANGEBYSCORE' or 'ZREVRANGEBYSCORE', oldest_first and '+inf' or '-inf'
while has_more_args() do
  local key = prefix .. 'h:' .. webhook .. ':' .. next_arg()
  local page = call(command, key, from, to, 'WITHSCORES', 'LIMIT', 0, limit + 1)
  for index = 1, #page, 2 do
    found[#found + 1] = { id = page[index], position = tonumber(page[index + 1]) }
  end
end
table.sort(found, function(a, b)
  if oldest_first then
    return a.position < b.position
  end
  return a.position > b.position
end)

local ids = {}
for index = 1, math.min(limit, #found) do
  ids[index] = found[index].id
end
local page, read = read_summaries(ids, bytes_left, all_attempts)
return { page, read < #found and 1 or 0 }
