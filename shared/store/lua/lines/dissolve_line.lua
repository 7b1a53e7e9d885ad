-- Removes the line of a head whose message no longer exists. The rest of the line may be gone too, and nothing
-- says which part, so all its deliveries are let go.
--
-- Includes: lines
-- Keys: line:<webhook>, heads:<webhook>
-- Arguments: the webhook, the head's place, and the score that it must still have
-- Reply: 1 if a line was removed.

local webhook, place, score = next_arg(), next_arg(), next_arg()
if call('ZSCORE', heads_key(webhook), place) ~= score then
  return 0
end
call('ZREM', heads_key(webhook), place)
return math.min(1, call('ZREMRANGEBYLEX', line_key(webhook), beginning_with(key_of(place))))
