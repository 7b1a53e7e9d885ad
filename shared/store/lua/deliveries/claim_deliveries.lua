-- Leases deliveries that came as messages of their own: retries, replays, and deliveries that had to wait.
--
-- Includes: require_trust, chains
-- Keys: config, journal, e:<digest>, o:<digest> and x:<digest>:<chain> of each delivery, and on request the x: keys of the
--   chains that a replay ends
-- Arguments: the lease's length and how long an ended chain is remembered (both in milliseconds), then for
--   each delivery its event's digest, its webhook, its chain, its attempt, the lease's owner, the owner
--   who handed it over or '', and its event's sequence
-- Reply: for each delivery, { 'granted', 'busy' or 'done', the app's version }

local lease_ms, ended_ms = tonumber(next_arg()), next_arg()
local version = call('HGET', KEYS[1], 'version')
local replies = {}

-- See `Generation` in the model for the kinds.
local function has_generation(chain, kind)
  return string.find(chain, '/' .. kind .. '_', 1, true) ~= nil
end

-- Whether the chain was begun by Retry now or Skip.
local function is_for_pending(chain)
  return has_generation(chain, 'now') or has_generation(chain, 'skip')
end

-- A later event can take the id while a replay of an earlier one is in the queue. The open chains are then that event's.
local function has_lost_its_id(digest, chain, sequence)
  local seen = not is_for_pending(chain) and call('GET', event_key(digest))
  return seen and unpack_event(seen) > sequence
end

-- When a replay begins, it ends the delivery's other chains, so that only one of them goes on retrying.
-- Returns the chains to end. An earlier replay that has not had its first attempt is not among them:
-- whoever asks for two replays gets two requests. A skip ends that one too.
local function chains_replaced_by(digest, webhook, chain, attempt, sequence)
  local replaced, chains_key = {}, open_chains_key(digest)
  local is_new_replay = chain ~= webhook and attempt <= 1 and call('HEXISTS', chains_key, chain) == 0
  if not is_new_replay or has_lost_its_id(digest, chain, sequence) then
    return replaced
  end
  -- The first chain may be waiting without a field, so it is ended whether it shows or not.
  replaced[1] = webhook
  local fields = call('HGETALL', chains_key)
  for index = 1, #fields, 2 do
    local other = fields[index]
    local is_replay = string.match(other, '^([^/]+)/[^+]+$') == webhook
    if is_replay and (parse_chain(fields[index + 1]) > 1 or has_generation(chain, 'skip')) then
      replaced[#replaced + 1] = other
    end
  end
  return replaced
end

-- If keys are missing, the whole batch is sent again, and the claims made so far are repeated. They get the
-- same answers, unless a replay later in the batch has ended their chain. That replay then makes the delivery.
while has_more_args() do
  local digest, webhook, chain, attempt, owner = next_arg(), next_arg(), next_arg(), tonumber(next_arg()), next_arg()
  local handed_over_by, sequence = next_arg(), tonumber(next_arg())
  local chains_key = open_chains_key(digest)
  local stored = call('HGET', chains_key, chain)
  local replaced, has_keys = chains_replaced_by(digest, webhook, chain, attempt, sequence), true
  for _, other in ipairs(replaced) do
    has_keys = need_key(ended_key(digest, other)) and has_keys
  end
  local has_ended = not stored and call('EXISTS', ended_key(digest, chain)) == 1
  -- If keys are missing, `ask_for_keys` replaces all replies, so this 'done' never reaches the caller.
  local reply = 'done'
  if has_keys and not has_ended then
    reply = lease(chains_key, chain, stored, attempt, owner, lease_ms, handed_over_by)
    -- A pending delivery's message may wait for days in a rung or a backlog, and must be dropped even then.
    local keep_ms = is_for_pending(chain) and OPEN_CHAIN_MS or ended_ms
    for _, other in ipairs(replaced) do
      call('HDEL', chains_key, other, copy_mark(other))
      call('SET', ended_key(digest, other), 1, 'PX', keep_ms)
    end
  end
  replies[#replies + 1] = { reply, version }
end
return ask_for_keys() or replies
