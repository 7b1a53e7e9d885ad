-- Revokes a token or a key, and tells open streams to check theirs.
--
-- Includes: journal_entry
-- Keys: those of `lib/journal_entry.lua`
-- Arguments: its id, its record as a revoked one or '' if there is nothing to revoke
-- Reply: 1, or 0 if there was no such token; with the entry

local token_id, record = next_arg(), next_arg()
local is_revoked = record ~= '' and call('HEXISTS', prefix .. 'tokens', token_id) == 1
if is_revoked then
  call('HSET', prefix .. 'tokens', token_id, record)
end
notify('changed')
touch('token:' .. token_id)
return with_entry(is_revoked and 1 or 0)
