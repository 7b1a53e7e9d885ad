-- Gives the next sweep to the caller if it is due, and puts off the one after it.
--
-- Includes: prelude
-- Keys: journal_state
-- Arguments: for how many milliseconds no other node gets a sweep
-- Reply: 1 if the caller has the sweep, and otherwise 0

if (tonumber(call('HGET', KEYS[1], 'sweep_at')) or 0) > now then
  return 0
end
call('HSET', KEYS[1], 'sweep_at', int(now + next_arg()))
return 1
