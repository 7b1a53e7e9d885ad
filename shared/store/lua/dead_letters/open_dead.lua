-- Asks which dead letters are still open: not replayed, not deleted, and not of a deleted app.
--
-- Includes: dead_index
-- Keys: see `lib/dead_index.lua`
-- Arguments: for each dead letter, its offset and its app
-- Reply: for each, 1 if it is open and otherwise 0

local replies = {}
while has_more_args() do
  local offset, app = tonumber(next_arg()), next_arg()
  need_to_check(offset, app)
  replies[#replies + 1] = not ask_for_keys() and is_open(offset, app) and 1 or 0
end
return ask_for_keys() or replies
