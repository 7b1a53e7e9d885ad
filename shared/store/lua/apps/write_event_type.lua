-- Stores or deletes an event type.
--
-- Includes: journal_entry
-- Keys: those of `lib/journal_entry.lua`
-- Arguments: the type's field, its record or '' to delete it, the catalogue's new version
-- Reply: 1 if the type was there before, and otherwise 0; with the entry

local field, record, version = next_arg(), next_arg(), next_arg()
local existed = call('HEXISTS', KEYS[1], field)
call('HSET', KEYS[1], 'version', version)
if record == '' then
  call('HDEL', KEYS[1], field)
else
  call('HSET', KEYS[1], field, record)
end
touch(field)
return with_entry(existed)
