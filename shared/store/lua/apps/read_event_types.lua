-- Reads the event types that the caller does not have yet.
--
-- Includes: require_trust, journal_records
-- Keys: shared, journal
-- Arguments: the digest of each type's record that the caller has
-- Reply: for each type, { its name, its record's digest, its record or nil if the caller has it }

local known, types = {}, {}
while has_more_args() do
  known[next_arg()] = true
end
for _, field in ipairs(call('HKEYS', KEYS[1])) do
  local name = string.match(field, '^type:(.*)$')
  if name then
    local digest = noted_digest(field) or digest_of(read_record(field))
    types[#types + 1] = { name, digest, not known[digest] and read_record(field) }
  end
end
return types
