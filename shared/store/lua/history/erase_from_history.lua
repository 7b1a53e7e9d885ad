-- Removes what may repeat an erased payload from a delivery's record, and the copy of its message if it blocked an
-- ordering key.
--
-- Includes: records
-- Keys: state, deliveries, blocker_messages
-- Arguments: the delivery's id
-- Reply: 1

local id = next_arg()
rewrite_record(id, function(record)
  if not string.find(record.progress, ERASED_MARK, 1, true) then
    record.progress = '{' .. ERASED_MARK .. ',' .. string.sub(record.progress, 2)
  end
  record.attempts = without_content(record.attempts)
end)
forget_blocker_message(id)
return 1
