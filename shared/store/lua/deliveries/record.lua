-- Records what became of leased deliveries: it moves each chain on, writes the history, and counts the attempt.
--
-- Includes: chains, records, count_attempts, record_order
-- Keys: config, state, deliveries, and for each delivery e:<digest>, o:<digest>, x:<digest>:<chain>,
--   stats:<webhook>, the webhook's h: lists, and the keys of `lib/record_order.lua` if it is ordered
-- Arguments: how long an ended chain is remembered in milliseconds, the most entries and the most bytes of a
--   list of ended deliveries, the most bytes of a list of pending ones, the longest gap in a run of failures
--   in milliseconds, the most bytes of blockers' messages, then a row for each delivery (see `read_row`)
-- Reply: for each delivery, since when its webhook has only failed, or 0

local ended_ms, max_entries, max_bytes = next_arg(), tonumber(next_arg()), tonumber(next_arg())
local max_pending_bytes, max_gap_ms, max_blocker_bytes = tonumber(next_arg()), tonumber(next_arg()), tonumber(next_arg())

local function read_row()
  return {
    digest = next_arg(),
    webhook = next_arg(),
    chain = next_arg(),
    attempt_number = tonumber(next_arg()),
    owner = next_arg(),
    -- 'guard'     the attempt goes on, and a guard copy is in a queue
    -- 'postpone'  the same attempt waits in a queue
    -- 'retry'     the next attempt waits in a queue
    -- 'end'       the delivery has succeeded, failed for good or been cancelled
    step = next_arg(),
    -- Whether a queue may hold, or may deliver again, a message for this delivery alone.
    may_have_own_message = next_arg() == '1',
    -- These four go into its record.
    id = next_arg(),
    status = next_arg(),
    progress = next_arg(),
    attempt_line = next_arg(), -- with a leading line break, or '' if no request was made
    -- These four are for its line.
    place = next_arg(), -- '' unless it is ordered
    location = next_arg(), -- of a postponed delivery's message, or of the guard copy
    due_at = tonumber(next_arg()), -- of a retry
    message = next_arg(), -- of a retry
  }
end

local function end_chain(row)
  local chains_key = open_chains_key(row.digest)
  local had_copy_mark = call('HDEL', chains_key, row.chain, copy_mark(row.chain)) == 2
  if had_copy_mark or row.may_have_own_message then
    call('SET', ended_key(row.digest, row.chain), 1, 'PX', ended_ms)
  end
  -- While deliveries waited, `continue_chain` kept the event's id for longer than usual. If no chain is open
  -- now, the id gets a usual expiry again.
  if row.may_have_own_message and call('EXISTS', chains_key) == 0 then
    call('PEXPIRE', event_key(row.digest), ended_ms)
  end
end

-- A paused webhook can have millions of first attempts waiting. So that they cost Redis no more than delivered
-- ones do, such a chain gives up its field, and its event's id is kept only for the usual time. An `x:` key
-- from an earlier event with the same id would make it look ended, so then the field stays.
--
-- An ordered chain keeps its field too. That keeps its event's id, which would otherwise take a second place in
-- line if it were published again.
local function can_wait_without_field(row)
  local is_first_attempt = row.attempt_number == 1 and row.chain == row.webhook
  return is_first_attempt and row.place == '' and call('EXISTS', ended_key(row.digest, row.chain)) == 0
end

local function wait_without_field(row, holds_lease)
  if holds_lease then
    call('HDEL', open_chains_key(row.digest), row.chain)
  end
  call('PEXPIRE', event_key(row.digest), ended_ms, 'GT')
end

local function continue_chain(row, holds_lease)
  local chains_key = open_chains_key(row.digest)
  -- Writing the number alone gives up the lease. After 'guard', the lease stays.
  if row.step == 'retry' then
    call('HSET', chains_key, row.chain, int(row.attempt_number + 1))
  elseif row.step == 'postpone' and holds_lease then
    call('HSET', chains_key, row.chain, int(row.attempt_number))
  end
  call('PEXPIRE', chains_key, OPEN_CHAIN_MS)
  -- The event's id stays known for as long as this chain has a field.
  call('PEXPIRE', event_key(row.digest), OPEN_CHAIN_MS, 'GT')
end

-- Moves the chain on, unless this step comes too late. That happens if its dispatcher was frozen and another
-- took over, or if a very short wait let the next attempt be claimed first. Returns:
--   'applied'    the step was taken
--   'overtaken'  the chain is at a later attempt
--   'ended'      the chain has ended
-- It also returns whether the row's owner held the lease.
-- That is false for a success, which needs no such check. A success is always applied: the receiver has the event, so no
-- other attempt is needed.
local function advance(row)
  local holds_lease = false
  if row.status ~= 'succeeded' then
    local stored = call('HGET', open_chains_key(row.digest), row.chain)
    if stored then
      local stored_attempt, _, holder = parse_chain(stored)
      if stored_attempt > row.attempt_number then
        return 'overtaken'
      end
      holds_lease = holder == row.owner
    elseif call('EXISTS', ended_key(row.digest, row.chain)) == 1 then
      return 'ended'
    end
  end
  if row.step == 'end' then
    end_chain(row)
  elseif row.step == 'postpone' and can_wait_without_field(row) then
    wait_without_field(row, holds_lease)
  else
    continue_chain(row, holds_lease)
  end
  return 'applied', holds_lease
end

local webhook_exists, replies = {}, {}
while has_more_args() do
  local row = read_row()
  if webhook_exists[row.webhook] == nil then
    webhook_exists[row.webhook] = call('HEXISTS', KEYS[1], 'wh:' .. row.webhook) == 1
  end
  local result, holds_lease = advance(row)
  local old_record = call('HGET', records, row.id)
  if old_record then
    update_record(row, old_record, result == 'applied')
  elseif result ~= 'ended' and webhook_exists[row.webhook] then
    create_record(row)
  end
  if row.place ~= '' then
    record_in_line(row, result, holds_lease, max_blocker_bytes)
  end
  local counts_as_attempt = row.attempt_line ~= '' and webhook_exists[row.webhook]
  replies[#replies + 1] = counts_as_attempt and count_attempt(row.webhook, row.status == 'succeeded', max_gap_ms) or 0
end

trim_changed_lists(max_entries, max_bytes, max_pending_bytes)
write_hourly_totals()
renew_changed_lines()
return replies
