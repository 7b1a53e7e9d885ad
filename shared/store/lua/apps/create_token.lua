-- Adds a token, but only while its app exists, so that none passes to a later app with the same id.
--
-- Includes: journal_entry
-- Keys: those of `lib/journal_entry.lua`
-- Arguments: the token's id, its record
-- Reply: 1, or 0 if there is no such app; with the entry

local token_id, record = next_arg(), next_arg()
if call('EXISTS', KEYS[1]) == 0 then
  return with_entry(0)
end
call('HSET', prefix .. 'tokens', token_id, record)
touch('token:' .. token_id)
return with_entry(1)
