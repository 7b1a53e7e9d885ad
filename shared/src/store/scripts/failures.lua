-- For each of the app's webhooks that has had a failed attempt since the hour given: its id, and
-- how many attempts have failed and succeeded since then.

local since, found = tonumber(take()), {}
for _, field in ipairs(call('HKEYS', KEYS[1])) do
  local webhook = string.match(field, '^wh:(.*)$')
  local stats = webhook and need(prefix .. 'stats:' .. webhook) and call('HGETALL', prefix .. 'stats:' .. webhook) or {}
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
