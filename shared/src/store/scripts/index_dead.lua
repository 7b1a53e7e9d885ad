-- Applies entries of the archive stream. Every retrier sends the same ones, and each counts once.
-- Returns 0 if there would be a gap before them.

local after, budget = tonumber(take()), tonumber(take())
local cursor_offset = tonumber(call('HGET', state, 'cursor') or -1)
if cursor_offset < after then
  return 0
end

while more() do
  local offset, message_id, kind = tonumber(take()), take(), take()
  local wanted = offset > cursor_offset
  begin_writing()
  if kind ~= 'letter' then
    marker(kind, offset, wanted)
  else
    local id, app, summary = take(), take(), take()
    if wanted and is_open(offset, app) then
      if call('HSETNX', letters, id, summary) == 1 then
        call('ZADD', all, int(offset), id)
        call('ZADD', prefix .. 'app:' .. app, int(offset), id)
        call('HINCRBY', state, 'bytes', #summary + ENTRY_OVERHEAD)
      else
        -- The same dead letter again, after a crash.
        resolve(offset)
      end
    end
  end
  if wanted then
    call('HSET', state, 'cursor', int(offset), 'cursor_id', message_id)
  end
end

-- The oldest go first: for good if they have expired, and otherwise only from the index.
for _ = 1, 2000 do
  local id, offset = unpack(call('ZRANGE', all, 0, 0, 'WITHSCORES'))
  local failed_at = id and tonumber(string.match(call('HGET', letters, id) or '', '"failed_at":(%d+)}$') or 0)
  if id and failed_at * 1000 < now - days * 86400000 then
    call('HDEL', state, 'omitted')
  elseif id and tonumber(call('HGET', state, 'bytes') or 0) > budget then
    call('HSET', state, 'omitted', offset)
  else
    break
  end
  remove(id)
end
return 1
