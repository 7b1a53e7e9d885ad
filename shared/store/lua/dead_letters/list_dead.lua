-- Reads a page of the index of dead letters, newest first.
--
-- Includes: dead_index
-- Keys: see `lib/dead_index.lua`, and app:<app>
-- Arguments: an app or '' for all, the offset to start before, the most dead letters
-- Reply: { a list of { offset, summary }, the offset up to which the index may omit some of them, or nil }

local app, before, limit = next_arg(), next_arg(), next_arg()
local key = app == '' and all or app_list(app)
local own_omitted = app == '' and call('HGET', state, 'omitted_of_some') or app ~= '' and call('ZSCORE', omitted, app)
local omitted_through = own_omitted or call('HGET', state, 'omitted')
local found = call('ZREVRANGEBYSCORE', key, '(' .. before, '(' .. (omitted_through or -1), 'WITHSCORES', 'LIMIT', 0, limit)
local page = {}
for index = 1, #found, 2 do
  page[#page + 1] = { found[index + 1], call('HGET', letters, found[index]) }
end
return { page, omitted_through }
