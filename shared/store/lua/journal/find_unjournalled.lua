-- Finds changes that the journal lacks: those that the broker has not confirmed, and records that have expired.
--
-- Includes: journal_entry
-- Keys: those of `lib/journal_entry.lua`
-- Reply: 0, with the entry

-- Only tokens and tombstones expire, and those have keys of their own.
for name in pairs(record_names()) do
  if place_of(name) ~= KEYS[1] then
    touch(name)
  end
end
return with_entry(0)
