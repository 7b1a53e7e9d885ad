-- Knows where Redis keeps each of the records that the journal holds.
--
-- Includes: trust
-- Keys: config (for the catalogue, shared), journal, unconfirmed, tokens, gone, gone_webhooks

local unconfirmed = prefix .. 'unconfirmed'

-- Returns the record's key, and its field if that key is a hash.
local function place_of(name)
  local token_id = string.match(name, '^token:(.*)$')
  if token_id then
    return prefix .. 'tokens', token_id
  elseif name == 'gone' or name == 'gone_webhooks' then
    return prefix .. name
  end
  return KEYS[1], name
end

-- Returns false if there is no such record.
local function read_record(name)
  local key, field = place_of(name)
  if field then
    return call('HGET', key, field)
  end
  return call('GET', key)
end

local function digest_of(value)
  return value and redis.sha1hex(value)
end

-- The digest of the record as it was last given to the journal; false if it was absent then.
local function noted_digest(name)
  return call('HGET', marks, 'digest:' .. name)
end

local function note_digest(name, digest)
  if digest then
    call('HSET', marks, 'digest:' .. name, digest)
  else
    call('HDEL', marks, 'digest:' .. name)
  end
end

-- The set of the names of all records that exist, or that did when they were last given to the journal.
local function record_names()
  local names = { gone = true, gone_webhooks = true }
  for _, field in ipairs(call('HKEYS', KEYS[1])) do
    if field == 'app' or field == 'erased' or string.find(field, '^wh:') or string.find(field, '^type:') then
      names[field] = true
    end
  end
  for _, token_id in ipairs(call('HKEYS', prefix .. 'tokens')) do
    names['token:' .. token_id] = true
  end
  for _, field in ipairs(call('HKEYS', marks)) do
    local name = string.match(field, '^digest:(.*)$')
    if name then
      names[name] = true
    end
  end
  return names
end

-- Whether the config hash has gone without a deletion, as when Redis evicts it.
local function has_vanished()
  return noted_digest('app') and not read_record('app') and digest_of(read_record('gone')) == noted_digest('gone')
end
