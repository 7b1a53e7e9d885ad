-- Reads entries of the audit trail, newest first.
--
-- Includes: prelude
-- Keys: entries, by_time, by_app
-- Arguments: an app's id or '' for all, the id to start before, the most entries
-- Reply: the JSON of each entry

local app, before, limit = next_arg(), next_arg(), next_arg()
local members, id_pattern
if app == '' then
  members, id_pattern = call('ZREVRANGEBYLEX', prefix .. 'by_time', '(' .. before, '-', 'LIMIT', 0, limit), '^(.-):'
else
  members = call('ZREVRANGEBYLEX', prefix .. 'by_app', '(' .. app .. ':' .. before, '[' .. app .. ':', 'LIMIT', 0, limit)
  id_pattern = ':(.*)$'
end

local entries = {}
for _, member in ipairs(members) do
  entries[#entries + 1] = call('HGET', KEYS[1], string.match(member, id_pattern)) or nil
end
return entries
