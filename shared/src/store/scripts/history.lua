-- A page of a webhook's deliveries, newest first, over the statuses given. Returns pairs of an id
-- and its record, cut down to the last attempt; and whether there are more.

local webhook, before, limit = take(), take(), tonumber(take())
local bytes_left, found = tonumber(take()), {}
while more() do
  local key = prefix .. 'h:' .. webhook .. ':' .. take()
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
