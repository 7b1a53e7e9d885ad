-- Records what became of leased deliveries: it moves each chain on, writes the history, and counts the attempt.
--
-- `lines.lua` and `record_order.lua` come before it only if the deliveries are ordered.
--
-- Keys: config, state, deliveries, and for each delivery e:<digest>, o:<digest>, x:<digest>:<chain>,
--   stats:<webhook>, the webhook's h: lists, and the keys of `record_order.lua` if it is ordered
-- Arguments: how long an ended chain is remembered in milliseconds, the most entries and the most bytes of a
--   list of ended deliveries, the most bytes of a list of pending ones, the longest gap in a run of failures
--   in milliseconds, '' or (if the deliveries are ordered) the most bytes of blockers' messages, then for each delivery:
--     digest, webhook, chain, attempt number, owner   its lease
--     step            'guard'     the attempt goes on, and a guard copy is in a queue
--                     'postpone'  the same attempt waits in a queue
--                     'retry'     the next attempt waits in a queue
--                     'end'       the delivery has succeeded, failed for good or been cancelled
--     may be queued   '1' if a queue may hold, or may deliver again, a message for this delivery alone
--     id, status, progress, attempt_line   for the history (see `write_history.lua`)
--     place, location, due_at, message     only if it is ordered (see `record_order.lua`)
-- Reply: for each delivery, since when its webhook has only failed, or 0

local ended_ms, max_entries, max_bytes = next_arg(), tonumber(next_arg()), tonumber(next_arg())
local max_pending_bytes, max_gap_ms = tonumber(next_arg()), tonumber(next_arg())
local max_blocker_bytes = tonumber(next_arg())
local are_ordered = max_blocker_bytes ~= nil
local ARGS_PER_DELIVERY, POSITION_OF_ID = are_ordered and 15 or 11, 8

local function end_chain(digest, chain, may_be_queued)
  local chains_key = open_chains_key(digest)
  local had_copy_mark = call('HDEL', chains_key, chain, copy_mark(chain)) == 2
  if had_copy_mark or may_be_queued then
    call('SET', ended_key(digest, chain), 1, 'PX', ended_ms)
  end
  -- While deliveries waited, `continue_chain` kept the event's id for longer than usual. If no chain is open
  -- now, the id gets a usual expiry again.
  if may_be_queued and call('EXISTS', chains_key) == 0 then
    call('PEXPIRE', prefix .. 'e:' .. digest, ended_ms)
  end
end

-- A paused webhook can have millions of first attempts waiting. So that they cost Redis no more than delivered
-- ones do, such a chain gives up its field, and its event's id is kept only for the usual time. An `x:` key
-- from an earlier event with the same id would make it look ended, so then the field stays.
--
-- An ordered chain keeps its field too. That keeps its event's id, which would otherwise take a second place in
-- line if it were published again.
local function postpone_without_field(digest, chain, attempt_number, holds_lease)
  local is_replay = string.find(chain, '/', 1, true)
  if are_ordered or attempt_number > 1 or is_replay or call('EXISTS', ended_key(digest, chain)) == 1 then
    return false
  end
  if holds_lease then
    call('HDEL', open_chains_key(digest), chain)
  end
  call('PEXPIRE', prefix .. 'e:' .. digest, ended_ms, 'GT')
  return true
end

local function continue_chain(digest, chain, attempt_number, step, holds_lease)
  local chains_key = open_chains_key(digest)
  -- Writing the number alone gives up the lease. After 'guard', the lease stays.
  if step == 'retry' then
    call('HSET', chains_key, chain, int(attempt_number + 1))
  elseif step == 'postpone' and holds_lease then
    call('HSET', chains_key, chain, int(attempt_number))
  end
  call('PEXPIRE', chains_key, OPEN_CHAIN_MS)
  -- The event's id stays known for as long as any of its deliveries is pending.
  call('PEXPIRE', prefix .. 'e:' .. digest, OPEN_CHAIN_MS, 'GT')
end

-- Moves the chain on, unless this step comes too late. That happens if its dispatcher was frozen and another
-- took over, or if a very short wait let the next attempt be claimed first. Returns:
--   'applied'    the step was taken
--   'overtaken'  the chain is at a later attempt
--   'ended'      the chain has ended
-- It also returns whether `owner` held the lease. A success is always applied: the receiver has the event, so no
-- other attempt is needed.
local function advance(digest, chain, attempt_number, owner, step, may_be_queued, succeeded)
  local holds_lease = false
  if not succeeded then
    local stored = call('HGET', open_chains_key(digest), chain)
    if stored then
      local stored_attempt, _, holder = parse_chain(stored)
      if stored_attempt > attempt_number then
        return 'overtaken'
      end
      holds_lease = holder == owner
    elseif call('EXISTS', ended_key(digest, chain)) == 1 then
      return 'ended'
    end
  end
  if step == 'end' then
    end_chain(digest, chain, may_be_queued)
  elseif not (step == 'postpone' and postpone_without_field(digest, chain, attempt_number, holds_lease)) then
    continue_chain(digest, chain, attempt_number, step, holds_lease)
  end
  return 'applied', holds_lease
end

-- The fast path. Most deliveries succeed at their first attempt and have no record yet. These are collected
-- and written with a few large commands, because each command costs Redis more than the work in it.
local batch = { chains = {}, lists = {}, records = {} }

local function push_pair(list, first, second)
  list[#list + 1], list[#list + 2] = first, second
  return list
end

local function add_to_batch(digest, chain, id, webhook, progress, attempt_line)
  local position, record = new_record('succeeded', progress, attempt_line)
  local list = webhook .. ':succeeded'
  batch.chains[digest] = push_pair(batch.chains[digest] or {}, chain, copy_mark(chain))
  batch.lists[list] = push_pair(batch.lists[list] or {}, position, id)
  push_pair(batch.records, id, record)
  note_growth(list, #record + RECORD_OVERHEAD)
end

local function write_batch()
  if #batch.records == 0 then
    return
  end
  for digest, fields in pairs(batch.chains) do
    -- `fields` names each chain and its copy mark, and usually only the chains exist. If HDEL removes any
    -- other number, one of them may have a copy in a queue. All are then marked as ended, so that the copy
    -- is dropped when it returns.
    if call('HDEL', open_chains_key(digest), unpack(fields)) ~= #fields / 2 then
      for index = 1, #fields, 2 do
        call('SET', ended_key(digest, fields[index]), 1, 'PX', ended_ms)
      end
    end
  end
  call('HSET', records, unpack(batch.records))
  for list, members in pairs(batch.lists) do
    call('ZADD', history_key(list), unpack(members))
  end
  batch = { chains = {}, lists = {}, records = {} }
end

-- Returns a table that is truthy at the id of each delivery that has a record. One HMGET serves the call.
local function find_records()
  local ids, found = {}, {}
  for position = args_read + POSITION_OF_ID, #ARGV, ARGS_PER_DELIVERY do
    ids[#ids + 1] = ARGV[position]
  end
  for index, record in ipairs(call('HMGET', records, unpack(ids))) do
    found[ids[index]] = record
  end
  return found
end

local has_record, webhook_exists, replies = find_records(), {}, {}
for first = args_read + 1, #ARGV, ARGS_PER_DELIVERY do
  local digest, webhook, chain, attempt_number, owner, step, queued_flag, id, status, progress, attempt_line,
    place, location, due_at, message = unpack(ARGV, first, first + ARGS_PER_DELIVERY - 1)
  local succeeded, may_be_queued = status == 'succeeded', queued_flag == '1'
  if webhook_exists[webhook] == nil then
    webhook_exists[webhook] = call('HEXISTS', KEYS[1], 'wh:' .. webhook) == 1
  end

  local result, holds_lease = 'applied', true
  if succeeded and not may_be_queued and webhook_exists[webhook] and not has_record[id] then
    add_to_batch(digest, chain, id, webhook, progress, attempt_line)
  else
    -- The batch may hold an earlier step of this same delivery, so it is written first.
    write_batch()
    result, holds_lease = advance(digest, chain, tonumber(attempt_number), owner, step, may_be_queued, succeeded)
    -- A deleted webhook gets no new record, and a late step only adds its attempt to an existing one.
    local may_create = result ~= 'ended' and webhook_exists[webhook]
    if not (may_create and create_record(id, webhook, status, progress, attempt_line)) then
      if result == 'applied' then
        update_record(id, webhook, status, progress, attempt_line)
      else
        update_record(id, webhook, nil, nil, attempt_line)
      end
    end
  end
  has_record[id] = true
  if are_ordered then
    local order = { place = place, location = location, due_at = due_at, message = message }
    record_in_line(webhook, id, step, result, holds_lease, may_be_queued, order, max_blocker_bytes)
  end

  local counts_as_attempt = attempt_line ~= '' and webhook_exists[webhook]
  replies[#replies + 1] = counts_as_attempt and count_attempt(webhook, succeeded, max_gap_ms) or 0
end
write_batch()
trim_changed_lists(max_entries, max_bytes, max_pending_bytes)
write_hourly_totals()
if are_ordered then
  renew_changed_lines()
end
return replies
