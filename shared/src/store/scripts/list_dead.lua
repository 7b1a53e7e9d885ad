-- A page of { offset, summary }, newest first, and the newest offset that the index omits.

local app, before, limit = take(), take(), take()
local key = app == '' and all or app_list(app)
local found = call('ZREVRANGEBYSCORE', key, '(' .. before, '-inf', 'WITHSCORES', 'LIMIT', 0, limit)
local page = {}
for index = 1, #found, 2 do
  page[#page + 1] = { found[index + 1], call('HGET', letters, found[index]) }
end
return { page, call('HGET', state, 'omitted') }
