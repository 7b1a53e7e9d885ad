-- Applies one marker to what has been indexed so far, or empties the index.
--
-- Includes: dead_index
-- Keys: see `lib/dead_index.lua`
-- Arguments: a marker (see `take_marker`), or 'reset' and the message id that the last entry must have
-- Reply: 1

local kind = next_arg()
if kind ~= 'reset' then
  begin_writing()
  local marker = take_marker(kind)
  need_to_apply(marker)
  if ask_for_keys() then
    return ask_for_keys()
  end
  apply(marker, tonumber(call('HGET', state, 'cursor') or -1) + 1)
elseif call('HGET', state, 'cursor_id') == next_arg() then
  local ids = call('ZRANGE', all, 0, -1)
  for _, id in ipairs(ids) do
    need_to_remove(id)
  end
  if ask_for_keys() then
    return ask_for_keys()
  end
  for _, id in ipairs(ids) do
    remove(id)
  end
  call('DEL', state, omitted)
end
return 1
