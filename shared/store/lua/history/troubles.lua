-- Finds the app's webhooks that have had a failed attempt lately, that Hookladder has disabled, or that are stuck in a pause.
--
-- Includes: prelude
-- Keys: config, state, and on request stats:<webhook> of each webhook
-- Arguments: the first hour to count, in hours since 1970
-- Reply: for each such webhook, the fields of `Trouble` in `history.rs`

local LONG_PAUSE_MS = 3600000

local function is_set(value)
  return value ~= nil and value ~= cjson.null
end

local function attempts_since(hour, webhook)
  local key, totals = prefix .. 'stats:' .. webhook, { f = 0, s = 0 }
  local stats = need_key(key) and call('HGETALL', key) or {}
  for index = 1, #stats, 2 do
    local kind, own_hour = string.match(stats[index], '^(.)(%d+)$')
    if tonumber(own_hour) >= hour then
      totals[kind] = totals[kind] + stats[index + 1]
    end
  end
  return totals.f, totals.s
end

local since, found = tonumber(next_arg()), {}
for _, field in ipairs(call('HKEYS', KEYS[1])) do
  local webhook = string.match(field, '^wh:(.*)$')
  local is_readable, record = pcall(cjson.decode, webhook and call('HGET', KEYS[1], field))
  if webhook and is_readable then
    local failed, succeeded = attempts_since(since, webhook)
    local is_disabled = is_set(record.disabled)
    -- A pause began no later than the webhook's last change.
    local is_paused = record.is_active and record.paused
    local is_stuck = is_paused and (is_set(record.paused_by) or now - record.updated_at > LONG_PAUSE_MS)
    local failing_since = record.is_active and call('HGET', prefix .. 'state', 'failing:' .. webhook)
    if failed > 0 or is_disabled or is_stuck or failing_since then
      found[#found + 1] = { webhook, failed, succeeded, failing_since or false, is_disabled and 1 or 0, is_stuck and 1 or 0 }
    end
  end
end
return ask_for_keys() or found
