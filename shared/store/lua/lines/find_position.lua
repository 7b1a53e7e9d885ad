-- Finds where deliveries stand in their lines.
--
-- Includes: lines
-- Keys: line:<webhook> of each delivery
-- Arguments: for each delivery, its webhook and its place
-- Reply: for each delivery, its position (see `position_of` in `lib/lines.lua`)

local replies = {}
while has_more_args() do
  replies[#replies + 1] = position_of(next_arg(), next_arg())
end
return replies
