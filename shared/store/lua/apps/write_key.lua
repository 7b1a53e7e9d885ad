-- Stores a key that works for every app.
--
-- Includes: journal_entry
-- Keys: those of `lib/journal_entry.lua`
-- Arguments: the key's id, its record
-- Reply: 1, with the entry

local key_id, record = next_arg(), next_arg()
call('HSET', prefix .. 'tokens', key_id, record)
touch('token:' .. key_id)
return with_entry(1)
