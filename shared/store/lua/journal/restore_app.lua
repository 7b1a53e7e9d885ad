-- Compares an app with what the journal has of it, and restores what Redis has forgotten.
--
-- Includes: journal_records, erase
-- Keys: those of `lib/journal_records.lua` and `lib/erase.lua`
-- Arguments: the ids of the servers on which the app may become trusted (a comma after each), a new version, the
--   lifetime of a tombstone in milliseconds, the lowest revision that can have been made after the journal was
--   read, the journal's revision of the app or 0 if it has none, then the name and the value of each of the journal's records
-- Reply: { outcome, whether the app is trusted now, this server's id }, where the outcome is
--   'same'      Redis had all that the journal has
--   'restored'  it has now
--   'ahead'     Redis has changes that the journal lacks; those made during the inspection do not count
--   'nothing'   neither has any record of the app

local known_servers, new_version, tombstone_ms = next_arg(), next_arg(), next_arg()
local first_unread_revision, revision = tonumber(next_arg()), next_arg()
local journalled, names = {}, record_names()
while has_more_args() do
  local name = next_arg()
  journalled[name], names[name] = next_arg(), true
end

local own_revision = tonumber(call('HGET', marks, 'revision')) or 0
local is_behind = own_revision < tonumber(revision)
local is_catalogue = string.sub(KEYS[1], -7) == ':shared'

local function write_record(name, value)
  local key, field = place_of(name)
  if not value then
    call(field and 'HDEL' or 'DEL', key, field or key)
  elseif field then
    call('HSET', key, field, value)
  elseif name == 'gone' then
    call('SET', key, value, 'PXAT', int(value + tombstone_ms))
  else
    call('SET', key, value)
  end
end

-- True of a token or a tombstone that Redis has had, and that has expired since. A sweep will tell the journal.
local function has_expired(name, value)
  local can_expire = name == 'gone' or string.find(name, '^token:')
  return can_expire and not value and noted_digest(name) == digest_of(journalled[name])
end

-- The set of the records to write.
local function find_outdated()
  local outdated = {}
  for name in pairs(names) do
    local value = read_record(name)
    if value ~= (journalled[name] or false) and not has_expired(name, value) then
      outdated[name] = true
    end
  end
  return outdated
end

-- Returns whether it changed a record, or nil if it needs more keys.
local function restore()
  local outdated, deleted_webhooks = find_outdated(), {}
  -- If Redis has forgotten a deletion, the deleted app's events must not pass to the id's next owner.
  local keys_to_erase = outdated.gone and journalled.gone and keys_of_app()
  for name in pairs(outdated) do
    local webhook = not journalled[name] and string.match(name, '^wh:(.*)$')
    if webhook then
      need_history_keys(webhook)
      deleted_webhooks[#deleted_webhooks + 1] = webhook
    end
  end
  if ask_for_keys() then
    return nil
  end

  for _, webhook in ipairs(deleted_webhooks) do
    erase_history(webhook)
  end
  if keys_to_erase then
    erase_keys(keys_to_erase)
    outdated = names
  end
  for name in pairs(outdated) do
    write_record(name, journalled[name])
  end
  for name in pairs(is_behind and names or outdated) do
    note_digest(name, digest_of(journalled[name]))
  end
  if is_behind or call('HGET', marks, 'confirmed') ~= revision then
    call('HSET', marks, 'revision', revision, 'confirmed', revision)
    call('DEL', unconfirmed)
  end
  if not next(outdated) then
    return false
  end
  if is_catalogue or read_record('app') then
    call('HSET', KEYS[1], 'version', new_version)
  else
    call('DEL', KEYS[1])
  end
  notify('changed')
  return true
end

local outcome = 'ahead'
if revision ~= '0' and own_revision <= tonumber(revision) then
  local has_restored = restore()
  if has_restored == nil then
    return ask_for_keys()
  end
  outcome = has_restored and 'restored' or 'same'
elseif revision ~= '0' and own_revision >= first_unread_revision then
  -- The app has changed during the inspection, and those entries follow the ones that were read.
  outcome = 'same'
else
  -- The app's next entry will have all of its records.
  call('HDEL', marks, 'confirmed')
end

local has_app = call('HEXISTS', KEYS[1], 'app') == 1
if not is_catalogue and not has_app and not next(journalled) and not read_record('gone') then
  call('DEL', marks, unconfirmed)
  return { 'nothing', 1, server }
end

if not is_trusted and string.find(',' .. known_servers, ',' .. server .. ',', 1, true) then
  if has_app then
    -- Nobody can tell how many of the log's newest events Redis has forgotten. So the log goes on from a number
    -- that it cannot have reached, at a hundred events a millisecond since 1970.
    call('HSET', state, 'next_sequence', int(now * 100))
  end
  trust()
elseif is_trusted then
  trust()
end
return { outcome, is_trusted and 1 or 0, server }
