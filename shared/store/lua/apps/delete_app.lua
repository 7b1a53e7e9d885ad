-- Deletes everything of an app that holds a payload or a secret, and leaves a tombstone with the time.
--
-- Includes: journal_entry, erase
-- Keys: those of `lib/journal_entry.lua` and `lib/erase.lua`
-- Arguments: the time of the deletion, the tombstone's lifetime in milliseconds
-- Reply: 1, or 0 if there was no such app; with the entry

local deleted_at, tombstone_ms = next_arg(), next_arg()
if call('EXISTS', KEYS[1]) == 0 then
  return with_entry(0)
end
local keys = keys_of_app()
if ask_for_keys() then
  return ask_for_keys()
end

for name in pairs(record_names()) do
  touch(name)
end
erase_keys(keys)
call('SET', prefix .. 'gone', deleted_at, 'PX', tombstone_ms)
notify('changed')
return with_entry(1)
