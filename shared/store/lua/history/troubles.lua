-- Finds the app's webhooks that have had a failed attempt lately.
--
-- Includes: prelude
-- Keys: config, and on request stats:<webhook> of each webhook
-- Arguments: the first hour to count, in hours since 1970
-- Reply: for each such webhook, { its id, its failed attempts, its successful attempts }

local since, found = tonumber(next_arg()), {}
for _, field in ipairs(call('HKEYS', KEYS[1])) do
  local webhook = string.match(field, '^wh:(.*)$')
  local stats = webhook and need_key(prefix .. 'stats:' .. webhook) and call('HGETALL', prefix .. 'stats:' .. webhook) or {}
  local totals = { f = 0, s = 0 }
  for index = 1, #stats, 2 do
    local kind, hour = string.match(stats[index], '^(.)(%d+)$')
    if tonumber(hour) >= since then
      totals[kind] = totals[kind] + stats[index + 1]
    end
  end
  if totals.f > 0 then
    found[#found + 1] = { webhook, totals.f, totals.s }
  end
end
return ask_for_keys() or found
