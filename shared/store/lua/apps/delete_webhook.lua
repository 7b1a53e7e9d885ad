-- Deletes a webhook and the history of its ended deliveries, and leaves a tombstone. Its pending
-- deliveries are cancelled when a dispatcher next takes their messages.
--
-- Includes: journal_entry, erase
-- Keys: those of `lib/journal_entry.lua`, state, deliveries, and gone:, pace:, stats: and the h: lists of the webhook
-- Arguments: the webhook's id, the app's new version, the tombstone's lifetime in milliseconds
-- Reply: 1, or 0 if there was no such webhook; with the entry

-- Room for about a thousand ids.
local MAX_LIST_BYTES = 30000

local webhook, version, tombstone_ms = next_arg(), next_arg(), next_arg()
if call('HDEL', KEYS[1], 'wh:' .. webhook) == 0 then
  return with_entry(0)
end
call('HSET', KEYS[1], 'version', version)
call('SET', prefix .. 'gone:' .. webhook, 1, 'PX', tombstone_ms)
local deleted_ids = (read_record('gone_webhooks') or '') .. ' ' .. webhook
call('SET', prefix .. 'gone_webhooks', string.match(string.sub(deleted_ids, -MAX_LIST_BYTES), ' .*'))
erase_history(webhook)
touch('wh:' .. webhook)
touch('gone_webhooks')
return with_entry(1)
