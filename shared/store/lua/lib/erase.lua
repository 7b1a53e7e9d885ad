-- Erases what an app or a webhook leaves behind, whether the API deletes it or the
-- journal shows that it was deleted.
--
-- Includes: log, lists
-- Keys: config, tokens, log, deliveries, state, blocker_messages, gone_webhooks, and on request
--   answers, answer_times, queued and those of each webhook

-- Every key of the app that holds a payload or a secret. The caller must then heed `ask_for_keys`.
local function keys_of_app()
  local keys = { KEYS[1], prefix .. 'tokens', log, records, state, prefix .. 'blocker_messages', prefix .. 'gone_webhooks' }
  for _, key in ipairs({ prefix .. 'answers', prefix .. 'answer_times', prefix .. 'queued' }) do
    need_key(key)
    keys[#keys + 1] = key
  end
  for _, field in ipairs(call('HKEYS', state)) do
    local list, webhook = string.match(field, '^bytes:(([^:]+):.*)$')
    if list then
      need_key(history_key(list))
      keys[#keys + 1] = history_key(list)
      for _, kind in ipairs({ 'stats', 'pace', 'line', 'heads', 'blockers' }) do
        local key = prefix .. kind .. ':' .. webhook
        need_key(key)
        keys[#keys + 1] = key
      end
    end
  end
  return keys
end

local function erase_keys(keys)
  for _, key in ipairs(keys) do
    call('UNLINK', key)
  end
end

local ENDED_STATUSES = { 'succeeded', 'failed' }

-- Asks for the keys that `erase_history` uses.
local function need_history_keys(webhook)
  for _, status in ipairs(ENDED_STATUSES) do
    need_key(history_key(webhook .. ':' .. status))
  end
  need_key(prefix .. 'stats:' .. webhook)
  need_key(prefix .. 'pace:' .. webhook)
end

-- Erases a webhook's ended deliveries and its counts.
local function erase_history(webhook)
  for _, status in ipairs(ENDED_STATUSES) do
    drop_deliveries(webhook .. ':' .. status, math.huge)
    call('HDEL', state, 'bytes:' .. webhook .. ':' .. status)
  end
  call('HDEL', state, 'failing:' .. webhook, 'failures:' .. webhook)
  call('UNLINK', prefix .. 'stats:' .. webhook, prefix .. 'pace:' .. webhook)
end
