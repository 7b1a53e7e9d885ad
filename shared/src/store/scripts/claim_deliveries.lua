-- Leases deliveries that came as messages of their own.
-- For each, returns 'granted', 'busy' or 'done', with the app's version.

local lease_ms, keep_ms = tonumber(take()), take()
local version = call('HGET', KEYS[1], 'version')
local replies = {}

-- A replay takes over from the delivery's other chains, so that one ladder runs at a time. A
-- replay that has not had its first attempt is spared: each one asked for is a request sent.
local function supersede(open, digest, webhook, own)
  local chains = call('HGETALL', open)
  for index = 1, #chains, 2 do
    local field = chains[index]
    local replay = string.match(field, '^([^/]+)/[^+]+$') == webhook
    if field ~= own and (field == webhook or (replay and read_chain(chains[index + 1]) > 1)) then
      call('HDEL', open, field, copy_mark(field))
      call('SET', ended_key(digest, field), 1, 'PX', keep_ms)
    end
  end
end

while more() do
  local digest, webhook, field, attempt, owner = take(), take(), take(), tonumber(take()), take()
  local open = prefix .. 'o:' .. digest
  local held = call('HGET', open, field)
  local reply
  if not held and call('EXISTS', ended_key(digest, field)) == 1 then
    reply = 'done'
  else
    reply = lease(open, field, held, attempt, owner, lease_ms)
    if not held and field ~= webhook and attempt == 1 then
      supersede(open, digest, webhook, field)
    end
  end
  replies[#replies + 1] = { reply, version }
end
return replies
