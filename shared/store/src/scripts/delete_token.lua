-- Revokes a token, and tells open streams to check theirs.
--
-- Keys: those of `journal_entry.lua`
-- Arguments: the token's id
-- Reply: 1, or 0 if there was no such token; with the entry

local token_id = next_arg()
local deleted = call('HDEL', prefix .. 'tokens', token_id)
notify('changed')
touch('token:' .. token_id)
return with_entry(deleted)
