-- Adds a replay job, if the limits allow it.
--
-- Includes: prelude
-- Keys: active, apps, job:<id>, started:<app>, recent:, recent:<app>
-- Arguments: the job's id, its record, its app or '', '1' if an app's token started it,
--   the most unfinished jobs in all, the most of one app, the most that one app may start in a day
-- Reply: 'ok', 'too_many', 'too_many_of_app' or 'too_many_today'

-- Of all apps together, and of each.
local MOST_LISTED, LIST_SECONDS = 1000, 30 * 86400

local active, apps = KEYS[1], prefix .. 'apps'
local id, record, app, by_app_token = next_arg(), next_arg(), next_arg(), next_arg() == '1'
local max_unfinished, max_of_app, max_today = tonumber(next_arg()), tonumber(next_arg()), tonumber(next_arg())
local job, started = prefix .. 'job:' .. id, prefix .. 'started:' .. app

if call('EXISTS', job) == 1 then
  return 'ok'
end
local unfinished_of_app, entries = 0, call('HGETALL', apps)
for index = 1, #entries, 2 do
  if not call('ZSCORE', active, entries[index]) then
    call('HDEL', apps, entries[index])
  elseif entries[index + 1] == app then
    unfinished_of_app = unfinished_of_app + 1
  end
end
if by_app_token and unfinished_of_app >= max_of_app then
  return 'too_many_of_app'
end
if call('ZCARD', active) >= max_unfinished then
  return 'too_many'
end
if by_app_token then
  if (tonumber(call('GET', started)) or 0) >= max_today then
    return 'too_many_today'
  end
  call('INCR', started)
  call('EXPIRE', started, 86400, 'NX')
end

call('SET', job, record)
call('ZADD', active, int(now), id)
if app ~= '' then
  call('HSET', apps, id, app)
end
for _, list in ipairs({ prefix .. 'recent:', prefix .. 'recent:' .. app }) do
  call('ZADD', list, int(now), id)
  call('ZREMRANGEBYRANK', list, 0, -MOST_LISTED - 1)
  call('EXPIRE', list, LIST_SECONDS)
end
return 'ok'
