-- Reads a page of a webhook's deliveries, newest first.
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

local page, read = {}, 0
while read < math.min(limit, #found) and bytes_left > 0 do
  read = read + 1
  local record = call('HGET', prefix .. 'deliveries', found[read].id) or ''
  local head, attempts = string.match(record, '^([^\n]*\n[^\n]*)(.*)$')
  if head then
    page[#page + 1] = { found[read].id, head .. (string.match(attempts, '^.*(\n[^\n]*)$') or '') }
  end
  bytes_left = bytes_left - #record
end
return { page, read < #found and 1 or 0 }
