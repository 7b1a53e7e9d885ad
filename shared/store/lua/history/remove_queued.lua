-- Removes the copy of one queued event.
--
-- Includes: queued
-- Keys: queued
-- Arguments: the event's digest
-- Reply: 1

remove_queued({ next_arg() })
return 1
