-- Applies entries of the archive stream to the index. Every retrier sends the same entries, and each
-- counts once.
--
-- Includes: dead_index
-- Keys: see `lib/dead_index.lua`
-- Arguments: the offset that the entries follow or -1, the index's budget in bytes, then for each entry its
--   offset, its message id, and either 'letter' with its id, app and summary, or a marker (see `take_marker`)
-- Reply: 1, or 0 if the index has not come as far as that offset, so that there would be a gap

local after, budget = tonumber(next_arg()), tonumber(next_arg())
local cursor_offset = tonumber(call('HGET', state, 'cursor') or -1)
if cursor_offset < after then
  return 0
end

local entries = {}
while has_more_args() do
  local entry = { offset = tonumber(next_arg()), message_id = next_arg() }
  local kind = next_arg()
  if kind == 'letter' then
    entry.id, entry.app, entry.summary = next_arg(), next_arg(), next_arg()
  else
    entry.marker = take_marker(kind)
  end
  if entry.offset > cursor_offset then
    begin_writing()
    entries[#entries + 1] = entry
    if entry.marker then
      need_to_apply(entry.marker)
    else
      need_to_check(entry.offset, entry.app)
      need_key(app_list(entry.app))
    end
  end
end
if ask_for_keys() then
  return ask_for_keys()
end

for _, entry in ipairs(entries) do
  if entry.marker then
    apply(entry.marker, entry.offset)
  elseif is_open(entry.offset, entry.app) then
    if call('HSETNX', letters, entry.id, entry.summary) == 1 then
      call('ZADD', all, int(entry.offset), entry.id)
      call('ZADD', app_list(entry.app), int(entry.offset), entry.id)
      count_letters_of(entry.app)
      call('HINCRBY', state, 'bytes', #entry.summary + ENTRY_OVERHEAD)
    else
      -- The same dead letter again, after a crash.
      resolve(entry.offset)
    end
  end
  call('HSET', state, 'cursor', int(entry.offset), 'cursor_id', entry.message_id)
end

-- The next ones to go may be of other apps again, so their keys are asked for too.
local function ask_for_more_keys()
  for _, id in ipairs(call('ZRANGE', all, 0, 200)) do
    need_to_remove(id)
  end
  for _, app in ipairs(call('ZRANGE', counts, -200, -1)) do
    need_key(app_list(app))
  end
  return ask_for_keys()
end

-- All before an expired dead letter have expired too, so nobody has to read the stream for them.
local function forget_omitted_before(offset)
  call('ZREMRANGEBYSCORE', omitted, '-inf', offset)
  call('HDEL', state, 'omitted')
  if call('EXISTS', omitted) == 0 then
    call('HDEL', state, 'omitted_of_some')
  end
end

local function omit_oldest_of(app)
  local id, offset = unpack(call('ZRANGE', app_list(app), 0, 0, 'WITHSCORES'))
  if id then
    call('ZADD', omitted, offset, app)
    call('HSET', state, 'omitted_of_some', call('ZRANGE', omitted, -1, -1, 'WITHSCORES')[2])
    remove(id)
  end
  count_letters_of(app)
end

-- Expired dead letters go for good. Over the budget, the app with the most loses its oldest, but only from the index.
for _ = 1, 2000 do
  local id, offset = unpack(call('ZRANGE', all, 0, 0, 'WITHSCORES'))
  local summary = id and call('HGET', letters, id) or ''
  local has_expired = id and tonumber(string.match(summary, '"failed_at":(%d+)}$') or 0) * 1000 < now - days * 86400000
  if not has_expired and not (id and tonumber(call('HGET', state, 'bytes') or 0) > budget) then
    break
  elseif not need_to_remove(id) then
    return ask_for_more_keys()
  elseif has_expired then
    forget_omitted_before(offset)
    remove(id)
  else
    -- `counts` lacks an app until one of its dead letters is added or removed.
    count_letters_of(app_of(summary))
    local largest = call('ZRANGE', counts, -1, -1)[1]
    if not need_key(app_list(largest)) then
      return ask_for_more_keys()
    end
    omit_oldest_of(largest)
  end
end
return 1
