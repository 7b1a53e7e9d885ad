-- Deletes a webhook and the history of its ended deliveries, and leaves a tombstone. Its pending
-- deliveries are cancelled when a dispatcher next takes their messages.
--
-- Keys: config, state, deliveries, and gone:, pace:, stats: and the h: lists of the webhook
-- Arguments: the webhook's id, the app's new version, the tombstone's lifetime in milliseconds
-- Reply: 1, or 0 if there was no such webhook

local webhook, version, tombstone_ms = next_arg(), next_arg(), next_arg()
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
