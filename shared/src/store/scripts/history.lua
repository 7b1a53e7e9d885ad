-- A page of a webhook's deliveries, newest first, over the statuses given. Returns pairs of an id
-- and its record, cut down to the last attempt.

local webhook, before, limit = take(), take(), tonumber(take())
local found = {}
while more() do
  local key = prefix .. 'h:' .. webhook .. ':' .. take()
  local page = call('ZREVRANGEBYSCORE', key, before, '-inf', 'WITHSCORES', 'LIMIT', 0, limit)
  for index = 1, #page, 2 do
    found[#found + 1] = { id = page[index], position = tonumber(page[index + 1]) }
  end
end
table.sort(found, function(a, b)
  return a.position > b.position
end)

local page = {}
for index = 1, math.min(limit, #found) do
  local record = call('HGET', prefix .. 'deliveries', found[index].id) or ''
  local head, attempts = string.match(record, '^([^\n]*\n[^\n]*)(.*)$')
  if head then
    page[#page + 1] = { found[index].id, head .. (string.match(attempts, '^.*(\n[^\n]*)$') or '') }
  end
end
return page
