-- Makes the journal's entry for a change. A script that changes records calls `touch` for
-- each record that it may have changed, and ends with `return with_entry(reply)`.
--
-- Includes: require_trust, journal_records
-- Keys: those of `lib/journal_records.lua`
-- Reply: { the script's own reply, the entry for the journal or nil if it lacks nothing }, where an entry is
--   { revision, base or nil, the mark `trusted_since`, a list of { name, value or nil } }

local touched = {}

local function touch(name)
  touched[name] = true
end

-- Notes those of `names` that differ from what the journal was last given, as changed at `revision`.
local function note_changes(names, revision)
  for name in pairs(names) do
    local digest = digest_of(read_record(name))
    if digest ~= noted_digest(name) then
      note_digest(name, digest)
      call('HSET', unconfirmed, name, revision)
    end
  end
end

local function make_entry()
  if has_vanished() then
    -- Without its marks the app is untrusted, so an inspection will bring it back.
    call('DEL', marks, unconfirmed)
    return false
  end
  local last_revision, base = unpack(call('HMGET', marks, 'revision', 'confirmed'))
  -- Revisions are times, so that they go on rising after Redis has forgotten some.
  local revision = int(math.max(now_us, (tonumber(last_revision) or 0) + 1))
  note_changes(base and touched or record_names(), revision)

  -- The entry includes every unconfirmed change, so that it applies even if earlier entries never reached the broker.
  local names, records = call('HKEYS', unconfirmed), {}
  if not last_revision and #names == 0 then
    -- There is no such app, and it must not get marks.
    return false
  end
  if base and #names == 0 then
    -- The journal is up to date.
    return false
  elseif not base then
    -- The journal has nothing to build on, so it gets every record.
    names = {}
    for name in pairs(record_names()) do
      names[#names + 1] = name
    end
  end
  for index, name in ipairs(names) do
    records[index] = { name, read_record(name) }
  end
  trust()
  call('HSET', marks, 'revision', revision)
  return { revision, base, call('HGET', marks, 'trusted_since'), records }
end

local function with_entry(reply)
  return { reply, make_entry() }
end
