-- Finds changes that the journal lacks: those of a node that died before the broker confirmed them, and those
-- of a node of version 0.1.0.
--
-- Keys: those of `journal_entry.lua`
-- Reply: 0, with the entry

-- Tokens change without a new version.
for name in pairs(record_names()) do
  if place_of(name) ~= KEYS[1] then
    touch(name)
  end
end
return with_entry(0)
