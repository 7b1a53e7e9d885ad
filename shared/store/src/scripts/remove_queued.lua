-- Removes the copy of one queued event. It comes after `queued.lua`.
--
-- Keys: queued
-- Arguments: the event's digest
-- Reply: 1

remove_queued({ next_arg() })
return 1
