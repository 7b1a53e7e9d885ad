-- Leases deliveries that came as messages of their own.
-- For each, returns 'granted', 'busy' or 'done', with the app's version.

local lease_ms, keep_ms = tonumber(take()), take()
local version = call('HGET', KEYS[1], 'version')
local replies = {}

-- A replay takes over from the delivery's other chains, so that one ladder runs at a time. Returns the
-- chains that `field` ends, which are none unless it is a replay's first claim. A replay that has not
-- had its first attempt is spared: each one asked for is a request sent.
local function superseded_by(open, webhook, field, attempt)
  local superseded = {}
  if field == webhook or attempt > 1 or call('HEXISTS', open, field) == 1 then
    return superseded
  end
  local chains = call('HGETALL', open)
  for index = 1, #chains, 2 do
    local other = chains[index]
    local is_replay = string.match(other, '^([^/]+)/[^+]+$') == webhook
    if other == webhook or (is_replay and read_chain(chains[index + 1]) > 1) then
      superseded[#superseded + 1] = other
    end
  end
  return superseded
end

-- Calling again repeats the claims made so far. That gives the same answers, except that a claim which a
-- later one of the batch has superseded is then done, and the later one makes the delivery.
while more() do
  local digest, webhook, field, attempt, owner = take(), take(), take(), tonumber(take()), take()
  local open = prefix .. 'o:' .. digest
  local held = call('HGET', open, field)
  local superseded, has_keys = superseded_by(open, webhook, field, attempt), true
  for _, other in ipairs(superseded) do
    has_keys = need(ended_key(digest, other)) and has_keys
  end
  local reply = 'done'
  if has_keys and (held or call('EXISTS', ended_key(digest, field)) == 0) then
    reply = lease(open, field, held, attempt, owner, lease_ms)
    for _, other in ipairs(superseded) do
      call('HDEL', open, other, copy_mark(other))
      call('SET', ended_key(digest, other), 1, 'PX', keep_ms)
    end
  end
  replies[#replies + 1] = { reply, version }
end
return ask_for_keys() or replies
