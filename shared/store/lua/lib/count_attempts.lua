-- Counts each webhook's successes and failures.
--
-- Includes: trimming
-- Keys:
--   state            `failing:<webhook>` is when its present run of failures began.
--                    `failures:<webhook>` is "<that time> <failures in the run> <time of the latest>".
--   stats:<webhook>  For each hour, the attempts that succeeded (`s<hour>`) and failed (`f<hour>`).

local KEPT_HOURS = 48
-- A shorter run of failures never disables a webhook, however long ago it began.
local SUSTAINED_FAILURES = 5

-- The attempts in this call, by webhook.
local counts = {}

-- Adds a failure to the webhook's run of failures. Returns when the run began if it is long enough
-- to count, and otherwise 0. A long gap starts a new run: nothing is known about the time between.
local function count_failure(webhook, max_gap_ms)
  local since_field, run_field = 'failing:' .. webhook, 'failures:' .. webhook
  local stored = call('HMGET', state, since_field, run_field)
  local since = tonumber(stored[1])
  local failures, latest = string.match(stored[2] or '', '^%d+ (%d+) (%d+)$')
  if not since or not latest then
    since, failures = since or now, 0
  elseif now - latest > max_gap_ms then
    since, failures = now, 0
  end
  failures = failures + 1
  call('HSET', state, since_field, int(since), run_field, int(since) .. ' ' .. int(failures) .. ' ' .. int(now))
  return failures >= SUSTAINED_FAILURES and since or 0
end

-- Returns since when the webhook has only failed, or 0.
local function count_attempt(webhook, succeeded, max_gap_ms)
  local count = counts[webhook] or { succeeded = 0, failed = 0 }
  counts[webhook] = count
  if not succeeded then
    count.failed, count.is_run_cleared = count.failed + 1, false
    return count_failure(webhook, max_gap_ms)
  end
  count.succeeded = count.succeeded + 1
  if not count.is_run_cleared then
    count.is_run_cleared = true
    call('HDEL', state, 'failing:' .. webhook, 'failures:' .. webhook)
  end
  return 0
end

local function present_hour()
  return math.floor(now / 3600000)
end

-- For the first count of an hour. It removes the hours that are too old.
local function begin_hour(stats_key)
  call('EXPIRE', stats_key, int((KEPT_HOURS + 1) * 3600))
  for _, field in ipairs(call('HKEYS', stats_key)) do
    if tonumber(string.sub(field, 2)) <= present_hour() - KEPT_HOURS then
      call('HDEL', stats_key, field)
    end
  end
end

local function add_to_hour(webhook, kind, amount)
  local key = prefix .. 'stats:' .. webhook
  if amount > 0 and call('HINCRBY', key, kind .. int(present_hour()), int(amount)) == amount then
    begin_hour(key)
  end
end

local function write_hourly_totals()
  for webhook, count in pairs(counts) do
    add_to_hour(webhook, 's', count.succeeded)
    add_to_hour(webhook, 'f', count.failed)
  end
end
