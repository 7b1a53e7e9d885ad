-- Removes what may repeat an erased payload from a delivery's record, and the copy of its message if it blocked an
-- ordering key. It comes after `logs.lua` and `write_history.lua`.
--
-- Keys: state, deliveries, blocker_messages
-- Arguments: the delivery's id
-- Reply: 1

local id = next_arg()
rewrite_record(id, function(progress, attempts)
  local marked = string.find(progress, ERASED_MARK, 1, true) and progress or '{' .. ERASED_MARK .. ',' .. string.sub(progress, 2)
  return marked .. without_content(attempts)
end)
forget_blocker_message(id)
return 1
