-- Reads deliveries by their ids.
--
-- Includes: summaries
-- Keys: deliveries
-- Arguments: the most bytes to read, '1' for all attempts and not only the last, then the ids
-- Reply: { a list of { id, record }, how many of the ids it has looked at }

local max_bytes, all_attempts = tonumber(next_arg()), next_arg()
return { read_summaries({ unpack(ARGV, args_read + 1) }, max_bytes, all_attempts) }
