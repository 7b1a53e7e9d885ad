-- Tells the reader of one part of a backlog which of its deliveries may go.
--
-- Includes: lines
-- Keys: line:<webhook>, heads:<webhook>
-- Arguments: the webhook, the part's location, the most heads to list, then any number of places
-- Reply: { the place and the score of each head in that part, longest waiting first;
--   the position of each place (see `position_of` in `lib/lines.lua`) }

local webhook, location, max_heads = next_arg(), tonumber(next_arg()), next_arg()
local from, to = heads_at(location)
local heads, positions = call('ZRANGEBYSCORE', heads_key(webhook), from, to, 'WITHSCORES', 'LIMIT', 0, max_heads), {}
while has_more_args() do
  positions[#positions + 1] = position_of(webhook, next_arg())
end
return { heads, positions }
