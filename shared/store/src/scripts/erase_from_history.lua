-- Removes what may repeat an erased payload from a delivery's record, and the copy of its message if it blocked an
-- ordering key. It comes after `logs.lua` and `write_history.lua`.
--
-- Keys: state, deliveries, blocker_messages
-- Arguments: the delivery's id
-- Reply: 1

local id = next_arg()
local old = call('HGET', records, id) or ''
local head, status, progress, attempts = string.match(old, '^(1 (%a+) [^\n]*\n)([^\n]*)(.*)$')
if head then
  local marked = string.find(progress, ERASED_MARK, 1, true) and progress or '{' .. ERASED_MARK .. ',' .. string.sub(progress, 2)
  local record = head .. marked .. without_content(attempts)
  call('HSET', records, id, record)
  call('HINCRBY', state, 'bytes:' .. cjson.decode(progress).webhook_id .. ':' .. status, int(#record - #old))
end
forget_blocker_message(id)
return 1
