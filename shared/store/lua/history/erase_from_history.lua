-- Removes what may repeat an erased payload from a delivery's record, and the copy of its message if it blocked an
-- ordering key.
--
-- Includes: records
-- Keys: state, deliveries, blocker_messages
-- Arguments: the delivery's id
-- Reply: 1

local id = next_arg()
rewrite_record(id, function(record)
  record.progress, record.attempts = as_erased(record.progress), without_content(record.attempts)
end)
forget_blocker_message(id)
return 1
