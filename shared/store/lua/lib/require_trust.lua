-- Ends the script if Redis may have forgotten a change to this app.
--
-- Includes: trust
-- Arguments: before the script's own, 1 if the journal has nothing of this app, and otherwise 0
-- Reply: the error UNTRUSTED, or that of the script

local is_unjournalled = next_arg() == '1'
if not is_trusted and not is_unjournalled then
  return redis.error_reply('UNTRUSTED until an inspection')
end
