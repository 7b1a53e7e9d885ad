-- Reads a page of the index of dead letters, newest first.
--
-- Keys: see dead.lua, and app:<app>
-- Arguments: an app or '' for all, the offset to start before, the most dead letters
-- Reply: { a list of { offset, summary }, the newest offset that the index omits or nil }

local app, before, limit = next_arg(), next_arg(), next_arg()
local key = app == '' and all or app_list(app)
local found = call('ZREVRANGEBYSCORE', key, '(' .. before, '-inf', 'WITHSCORES', 'LIMIT', 0, limit)
local page = {}
for index = 1, #found, 2 do
  page[#page + 1] = { found[index + 1], call('HGET', letters, found[index]) }
end
return { page, call('HGET', state, 'omitted') }
