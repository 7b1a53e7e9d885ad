-- Adds a head that no queue holds, so that the reader of one backlog goes through all of it.
--
-- Keys: line:<webhook>, heads:<webhook>
-- Arguments: the webhook, the backlog's location
-- Reply: 1

local webhook, location = next_arg(), tonumber(next_arg())
call('ZADD', heads_key(webhook), int(location * LOCATION_SCALE + now), 'pass ' .. location)
changed_lines[webhook] = true
renew_changed_lines()
return 1
