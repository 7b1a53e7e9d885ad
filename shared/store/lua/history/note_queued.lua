-- Keeps copies of events that are about to be published, as far as there is room.
--
-- Includes: prelude
-- Keys: queued, e:<digest> of each event, by:<digest> of each that has a tag
-- Arguments: the most bytes of all copies, how long a tag is kept in milliseconds, then for each event its digest, its
--   JSON or '', and its request's tag or ''
-- Reply: for each event, { 1 if it has been logged, 1 if this is its first note, the tag of its first request or nil }

local queued = prefix .. 'queued'
local max_bytes, tag_ms = tonumber(next_arg()), next_arg()
-- The hash goes as soon as it is empty. This is for the copy of an event that never comes, as its publisher died.
local ABANDONED_MS = 3600000

local bytes_before = tonumber(call('HGET', queued, 'bytes')) or 0
local bytes, replies = bytes_before, {}
while has_more_args() do
  local digest, json, tag = next_arg(), next_arg(), next_arg()
  local is_logged, first_tag = call('EXISTS', prefix .. 'e:' .. digest), false
  local is_new = is_logged == 0
  if tag ~= '' and is_new then
    first_tag = call('SET', prefix .. 'by:' .. digest, tag, 'NX', 'GET', 'PX', tag_ms)
    is_new, first_tag = not first_tag, first_tag or tag
  elseif tag ~= '' then
    first_tag = call('GET', prefix .. 'by:' .. digest)
  end
  if is_new and json ~= '' and bytes + #json <= max_bytes then
    is_new = call('HSETNX', queued, digest, json) == 1
    bytes = bytes + (is_new and #json or 0)
  end
  replies[#replies + 1] = { is_logged, is_new and 1 or 0, first_tag }
end
if bytes > bytes_before then
  call('HSET', queued, 'bytes', int(bytes))
  call('PEXPIRE', queued, ABANDONED_MS, 'NX')
end
return replies
