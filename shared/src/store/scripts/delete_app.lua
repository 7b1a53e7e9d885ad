-- Deletes all of an app that holds a payload or a secret, and leaves a tombstone with the time.
-- Returns whether there was such an app.

local deleted_at, tombstone_ms = take(), take()
if call('EXISTS', KEYS[1]) == 0 then
  return 0
end
call('UNLINK', KEYS[1], prefix .. 'tokens', log, records)
for _, field in ipairs(call('HKEYS', state)) do
  local list, webhook = string.match(field, '^bytes:(([^:]+):.*)$')
  if list then
    call('UNLINK', history_key(list), prefix .. 'stats:' .. webhook, prefix .. 'pace:' .. webhook)
  end
end
call('UNLINK', state)
call('SET', prefix .. 'gone', deleted_at, 'PX', tombstone_ms)
call('PUBLISH', log, 'changed')
return 1
