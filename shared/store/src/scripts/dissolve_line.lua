-- Removes the line of a head whose message no longer exists. The rest of the line may be gone too, and nothing
-- says which part, so all its deliveries are let go.
--
-- Keys: line:<webhook>, heads:<webhook>
-- Arguments: the webhook, the highest location, the head's place, and the score that it must still have
-- Reply: 1 if a line was removed

local webhook, last_location, place, score = next_arg(), tonumber(next_arg()), next_arg(), next_arg()
if call('ZSCORE', heads_key(webhook), place) ~= score then
  return 0
end
call('ZREM', heads_key(webhook), place)
if #place ~= PLACE_LENGTH or call('ZREMRANGEBYLEX', line_key(webhook), beginning_with(key_of(place))) == 0 then
  return 0
end

-- The messages that were let go may lie anywhere in the backlogs. A head that cannot be found has each reader go
-- through its whole queue, until that head is removed in its turn.
for location = 1, last_location do
  call('ZADD', heads_key(webhook), int(location * LOCATION_SCALE + now), 'search' .. location)
end
call('PEXPIRE', heads_key(webhook), LINE_MS)
return 1
