-- Deletes a webhook and its ended deliveries, and leaves a tombstone. Pending deliveries are
-- cancelled as their messages come round. Returns whether there was such a webhook.

local webhook, version, tombstone_ms = take(), take(), take()
if call('HDEL', KEYS[1], 'wh:' .. webhook) == 0 then
  return 0
end
call('HSET', KEYS[1], 'version', version)
call('SET', prefix .. 'gone:' .. webhook, 1, 'PX', tombstone_ms)
for _, status in ipairs({ 'succeeded', 'failed' }) do
  drop_deliveries(webhook .. ':' .. status, math.huge)
  call('HDEL', state, 'bytes:' .. webhook .. ':' .. status)
end
call('HDEL', state, 'failing:' .. webhook, 'failures:' .. webhook)
call('UNLINK', prefix .. 'stats:' .. webhook, prefix .. 'pace:' .. webhook)
return 1
