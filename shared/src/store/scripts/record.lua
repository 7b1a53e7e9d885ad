-- Moves chains on and writes their history. For each, returns since when its webhook has only
-- failed, or 0.
--
-- A record is "1 <status> <position> <attempt count>", the standing, and the latest attempts, each
-- on a line of its own. The leading 1 is the format's version.

local keep_ms, max_entries, max_bytes = take(), tonumber(take()), tonumber(take())
local max_pending_bytes, max_gap_ms = tonumber(take()), tonumber(take())
local KEPT_ATTEMPTS, KEPT_HOURS, SUSTAINED_FAILURES = 32, 48, 5
local exists, growth, counts, replies = {}, {}, {}, {}

-- Returns whether this record is the latest word on its chain, and if not, whether the chain is
-- still open.
local function advance(digest, field, owner, attempt, step, queued, succeeded)
  local open, key = prefix .. 'o:' .. digest, prefix .. 'e:' .. digest
  local holder
  if not succeeded then
    local held, current = call('HGET', open, field), nil
    if held then
      local _
      current, _, holder = read_chain(held)
    end
    if (held and current > attempt) or (not held and call('EXISTS', ended_key(digest, field)) == 1) then
      return false, held
    end
  end
  if step == 'end' then
    if call('HDEL', open, field, copy_mark(field)) == 2 or queued then
      call('SET', ended_key(digest, field), 1, 'PX', keep_ms)
    end
    if queued and call('EXISTS', open) == 0 then
      call('PEXPIRE', key, keep_ms)
    end
    return true
  end
  if step == 'retry' then
    call('HSET', open, field, int(attempt + 1))
  elseif step == 'postpone' and holder == owner then
    call('HSET', open, field, int(attempt))
  end
  call('PEXPIRE', open, PENDING_MS)
  -- The event's id stays known for as long as any of its deliveries is pending.
  call('PEXPIRE', key, PENDING_MS, 'GT')
  return true
end

local function list(webhook, status, id, position, record)
  local name = webhook .. ':' .. status
  call('ZADD', history_key(name), position, id)
  growth[name] = (growth[name] or 0) + #record + RECORD_OVERHEAD
end

local function rewrite(old, id, webhook, status, standing, attempt)
  local was, position, count, old_standing, attempts = string.match(old, '^1 (%a+) (%d+) (%d+)\n([^\n]*)(.*)$')
  if not was then
    return
  end
  count = tonumber(count)
  if attempt ~= '' and not string.find(attempts, attempt, 1, true) then
    count, attempts = count + 1, attempts .. attempt
    if count > KEPT_ATTEMPTS then
      attempts = string.gsub(attempts, '^\n[^\n]*', '')
    end
  end
  status = status or was
  local record = '1 ' .. status .. ' ' .. position .. ' ' .. count .. '\n' .. (standing or old_standing) .. attempts
  call('HSET', records, id, record)
  local before = webhook .. ':' .. was
  if call('ZREM', history_key(before), id) == 1 then
    growth[before] = (growth[before] or 0) - #old - RECORD_OVERHEAD
  end
  list(webhook, status, id, position, record)
end

local function new_record(status, standing, attempt)
  local position = int(now_us + #replies)
  return position, '1 ' .. status .. ' ' .. position .. (attempt == '' and ' 0\n' or ' 1\n') .. standing .. attempt
end

local function write(id, webhook, status, standing, attempt, latest, open)
  -- Nothing new is written for a webhook or an app that has been deleted.
  -- After a very short wait, the next attempt may be claimed before this one is recorded.
  if (latest or open) and exists[webhook] then
    local position, record = new_record(status, standing, attempt)
    if call('HSETNX', records, id, record) == 1 then
      return list(webhook, status, id, position, record)
    end
  end
  local old = call('HGET', records, id)
  if old then
    rewrite(old, id, webhook, latest and status or nil, latest and standing or nil, attempt)
  end
end

-- Adds a failure to the webhook's run of failures. Returns when the run began if it is long enough
-- to count, and otherwise 0. A long gap starts a new run: nothing is known about the time between.
local function count_failure(webhook)
  local since_field, run_field = 'failing:' .. webhook, 'failures:' .. webhook
  local stored = call('HMGET', state, since_field, run_field)
  local since = tonumber(stored[1])
  -- The run repeats its beginning, because older nodes change `failing:` alone.
  local began, failures, latest = string.match(stored[2] or '', '^(%d+) (%d+) (%d+)$')
  if not since or tonumber(began) ~= since then
    since, failures = since or now, 0
  elseif now - latest > max_gap_ms then
    since, failures = now, 0
  end
  failures = failures + 1
  call('HSET', state, since_field, int(since), run_field, int(since) .. ' ' .. int(failures) .. ' ' .. int(now))
  return failures >= SUSTAINED_FAILURES and since or 0
end

-- Returns since when the webhook has only failed, or 0.
local function count_attempt(webhook, succeeded)
  local count = counts[webhook] or { s = 0, f = 0 }
  counts[webhook] = count
  if not succeeded then
    count.f, count.healthy = count.f + 1, false
    return count_failure(webhook)
  end
  count.s = count.s + 1
  if not count.healthy then
    count.healthy = true
    call('HDEL', state, 'failing:' .. webhook, 'failures:' .. webhook)
  end
  return 0
end

-- Hourly totals of attempts that succeeded (`s<hour>`) and failed (`f<hour>`).
local function add_totals(webhook, kind, amount)
  local key, hour = prefix .. 'stats:' .. webhook, math.floor(now / 3600000)
  if amount > 0 and call('HINCRBY', key, kind .. int(hour), int(amount)) == amount then
    call('EXPIRE', key, int((KEPT_HOURS + 1) * 3600))
    for _, field in ipairs(call('HKEYS', key)) do
      if tonumber(string.sub(field, 2)) <= hour - KEPT_HOURS then
        call('HDEL', key, field)
      end
    end
  end
end

-- Most deliveries succeed at once and have no record yet. They are gathered and written together,
-- as a call from a script costs Redis more than the work that it asks for.
local chains, lists, fresh = {}, {}, {}

local function push(groups, name, first, second)
  local group = groups[name] or {}
  groups[name], group[#group + 1], group[#group + 2] = group, first, second
end

local function gather(digest, field, id, webhook, standing, attempt)
  local position, record = new_record('succeeded', standing, attempt)
  local name = webhook .. ':succeeded'
  push(chains, digest, field, copy_mark(field))
  push(lists, name, position, id)
  fresh[#fresh + 1], fresh[#fresh + 2] = id, record
  growth[name] = (growth[name] or 0) + #record + RECORD_OVERHEAD
end

local function write_gathered()
  if #fresh == 0 then
    return
  end
  for digest, fields in pairs(chains) do
    -- Unless just the chains went, some may have had a mark, and so a copy.
    if call('HDEL', prefix .. 'o:' .. digest, unpack(fields)) * 2 ~= #fields then
      for index = 1, #fields, 2 do
        call('SET', ended_key(digest, fields[index]), 1, 'PX', keep_ms)
      end
    end
  end
  call('HSET', records, unpack(fresh))
  for name, members in pairs(lists) do
    call('ZADD', history_key(name), unpack(members))
  end
  chains, lists, fresh = {}, {}, {}
end

-- Each request has 11 arguments, of which the eighth is the delivery's id.
local ids, recorded = {}, {}
for at = cursor + 8, #ARGV, 11 do
  ids[#ids + 1] = ARGV[at]
end
for index, record in ipairs(call('HMGET', records, unpack(ids))) do
  recorded[ids[index]] = record
end

for at = cursor + 1, #ARGV, 11 do
  local digest, webhook, field, number, owner, step, queued, id, status, standing, attempt = unpack(ARGV, at, at + 10)
  local succeeded = status == 'succeeded'
  if exists[webhook] == nil then
    exists[webhook] = call('HEXISTS', KEYS[1], 'wh:' .. webhook) == 1
  end
  if succeeded and queued == '0' and exists[webhook] and not recorded[id] then
    gather(digest, field, id, webhook, standing, attempt)
  else
    write_gathered()
    write(id, webhook, status, standing, attempt, advance(digest, field, owner, tonumber(number), step, queued == '1', succeeded))
  end
  recorded[id] = true
  replies[#replies + 1] = attempt ~= '' and exists[webhook] and count_attempt(webhook, succeeded) or 0
end
write_gathered()

for name, grown in pairs(growth) do
  local bytes = call('HINCRBY', state, 'bytes:' .. name, int(grown))
  if string.find(name, ':pending$') then
    trim_history(name, bytes, math.huge, max_pending_bytes, 1)
  else
    trim_history(name, bytes, max_entries, max_bytes, 1)
  end
end
for webhook, count in pairs(counts) do
  add_totals(webhook, 's', count.s)
  add_totals(webhook, 'f', count.f)
end
return replies
