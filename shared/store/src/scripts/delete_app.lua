-- Deletes everything of an app that holds a payload or a secret, and leaves a tombstone with the time.
--
-- Keys: config, tokens, log, deliveries, state, blocker_messages, gone, and on request those of each webhook
-- Arguments: the time of the deletion, the tombstone's lifetime in milliseconds
-- Reply: 1, or 0 if there was no such app

local deleted_at, tombstone_ms = next_arg(), next_arg()
if call('EXISTS', KEYS[1]) == 0 then
  return 0
end
local keys = { KEYS[1], prefix .. 'tokens', log, records, state, prefix .. 'blocker_messages' }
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
if ask_for_keys() then
  return ask_for_keys()
end

for _, key in ipairs(keys) do
  call('UNLINK', key)
end
call('SET', prefix .. 'gone', deleted_at, 'PX', tombstone_ms)
notify('changed')
return 1
