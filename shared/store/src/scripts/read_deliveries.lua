-- Reads deliveries by their ids. It comes after `summaries.lua`.
--
-- Keys: deliveries
-- Arguments: the most bytes to read, then the ids
-- Reply: { a list of { id, record with only its last attempt }, how many of the ids it has looked at }

local max_bytes = tonumber(next_arg())
return { read_summaries({ unpack(ARGV, args_read + 1) }, max_bytes) }
