-- Writes several records of one app together, unless someone else has changed what the caller read.
--
-- Includes: journal_entry
-- Keys: those of `lib/journal_entry.lua`, state, and pace:<webhook> or gone:<webhook> if it is written to
-- Arguments: a field of `config`, the value that it must still have ('' for absent), the app's new version,
--   the most webhooks, the most bytes, the version that the app must still have or '' for any,
--   then pairs of a name and a value. An empty value deletes.
--   Most names are those of records. The others (pace:, gone: and failing:) can only be deleted.
-- Reply: 'ok', 'changed', 'no_app', 'too_many_webhooks' or 'too_many_bytes'; with the entry

local compared_field, expected, version, max_webhooks = next_arg(), next_arg(), next_arg(), tonumber(next_arg())
local max_bytes, at_version = tonumber(next_arg()), next_arg()

-- The size of the app's records. It is added up again only if the last change did not note it.
local function stored_bytes()
  local noted_at, bytes = string.match(call('HGET', prefix .. 'state', 'size') or '', '^(%S+) (%d+)$')
  if noted_at and noted_at == call('HGET', KEYS[1], 'version') then
    return tonumber(bytes)
  end
  bytes = 0
  for _, field in ipairs(call('HKEYS', KEYS[1])) do
    bytes = bytes + call('HSTRLEN', KEYS[1], field)
  end
  return bytes
end

-- This very call has run before, and its reply was lost.
if call('HGET', KEYS[1], 'version') == version then
  return with_entry('ok')
end
local has_other_version = at_version ~= '' and call('HGET', KEYS[1], 'version') ~= at_version
if has_other_version or (call('HGET', KEYS[1], compared_field) or '') ~= expected then
  return with_entry('changed')
end
if string.find(compared_field, '^wh:') then
  if call('HEXISTS', KEYS[1], 'app') == 0 then
    return with_entry('no_app')
  end
  -- `version`, `app` and `erased` are the fields that are not webhooks.
  if expected == '' and call('HLEN', KEYS[1]) - 2 - call('HEXISTS', KEYS[1], 'erased') >= max_webhooks then
    return with_entry('too_many_webhooks')
  end
  -- The webhook's new record is the last argument.
  local growth = #ARGV[#ARGV] - #expected
  local bytes = stored_bytes() + growth
  if growth > 0 and bytes > max_bytes then
    return with_entry('too_many_bytes')
  end
  call('HSET', prefix .. 'state', 'size', version .. ' ' .. int(bytes))
end

call('HSET', KEYS[1], 'version', version)
while has_more_args() do
  local name, value = next_arg(), next_arg()
  local kind = string.match(name, '^(%a+):')
  if kind == 'pace' or kind == 'gone' then
    call('DEL', prefix .. name)
  elseif kind == 'failing' then
    call('HDEL', prefix .. 'state', name, 'failures:' .. string.sub(name, #'failing:' + 1))
  else
    local key, field = place_of(name)
    if value == '' then
      call('HDEL', key, field)
    else
      call('HSET', key, field, value)
    end
    touch(name)
  end
end
notify('changed')
return with_entry('ok')
