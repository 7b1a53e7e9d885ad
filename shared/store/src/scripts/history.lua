-- Reads a page of a webhook's deliveries, newest first. It comes after `summaries.lua`.
--
-- Keys: deliveries, h:<webhook>:<status> of each status
-- Arguments: the webhook's id, the position to start before (as a ZRANGE bound), the most deliveries,
--   the most bytes to read, then the statuses to include
-- Reply: { a list of { id, record with only its last attempt }, 1 if there are more }

local webhook, before, limit = next_arg(), next_arg(), tonumber(next_arg())
local bytes_left, found = tonumber(next_arg()), {}
while has_more_args() do
  local key = prefix .. 'h:' .. webhook .. ':' .. next_arg()
  local page = call('ZREVRANGEBYSCORE', key, before, '-inf', 'WITHSCORES', 'LIMIT', 0, limit + 1)
  for index = 1, #page, 2 do
    found[#found + 1] = { id = page[index], position = tonumber(page[index + 1]) }
  end
end
table.sort(found, function(a, b)
  return a.position > b.position
end)

local ids = {}
for index = 1, math.min(limit, #found) do
  ids[index] = found[index].id
end
local page, read = read_summaries(ids, bytes_left)
return { page, read < #found and 1 or 0 }
