-- Applies one marker to what has been indexed so far, or empties the index.

local kind = take()
if kind ~= 'reset' then
  begin_writing()
  marker(kind, tonumber(call('HGET', state, 'cursor') or -1) + 1, true)
elseif call('HGET', state, 'cursor_id') == take() then
  for _, id in ipairs(call('ZRANGE', all, 0, -1)) do
    remove(id)
  end
  call('DEL', state)
end
return 1
