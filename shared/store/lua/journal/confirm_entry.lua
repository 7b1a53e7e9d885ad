-- Notes that the broker has confirmed an entry.
--
-- Includes: trust
-- Keys: journal, unconfirmed
-- Arguments: the entry's revision, 1 if it has all of the app's records or else 0, its mark `trusted_since`
-- Reply: 1, or 0 if Redis may have forgotten the change since the entry was made

local revision, is_whole, trusted_since = next_arg(), next_arg() == '1', next_arg()
if not is_trusted or call('HGET', marks, 'trusted_since') ~= trusted_since then
  return 0
end
-- If the mark is missing, the journal has no base for the app, and only a whole entry gives it one.
local confirmed = tonumber(call('HGET', marks, 'confirmed'))
if confirmed and confirmed < tonumber(revision) or not confirmed and is_whole then
  call('HSET', marks, 'confirmed', revision)
end
local changes = call('HGETALL', prefix .. 'unconfirmed')
for index = 1, #changes, 2 do
  if tonumber(changes[index + 1]) <= tonumber(revision) then
    call('HDEL', prefix .. 'unconfirmed', changes[index])
  end
end
return 1
