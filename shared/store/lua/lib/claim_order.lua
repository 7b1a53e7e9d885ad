-- Gives events their places in line.
--
-- Includes: lines, trimming
-- Keys: state, line:<webhook>, heads:<webhook>
--
-- `ordering` is the digest of an event's ordering key, followed by its ordered webhooks, each after a space.

local last_order_number

-- The numbers are times, so that they go on rising after Redis has lost its data.
local function next_order_number()
  last_order_number = math.max(now_us, (last_order_number or tonumber(call('HGET', state, 'order_number')) or 0) + 1)
  return int(last_order_number)
end

local function place_in_line(ordering, sequence, digest)
  return key_of(ordering) .. string.format('%015d', sequence) .. digest
end

-- `receivers` are the webhooks that get the event, separated by spaces.
local function join_lines(ordering, receivers, sequence, digest)
  local order_number, first_at = next_order_number(), {}
  for webhook in string.gmatch(ordering, ' (%S+)') do
    local gets_it = string.find(' ' .. receivers .. ' ', ' ' .. webhook .. ' ', 1, true)
    if gets_it and join_line(webhook, place_in_line(ordering, sequence, digest), order_number) then
      first_at[#first_at + 1] = webhook
    end
  end
  return { order_number, first_at }
end

-- An event that was seen before keeps the number that it got then.
local function find_in_lines(ordering, sequence, digest)
  for webhook in string.gmatch(ordering, ' (%S+)') do
    local entry = first_entry(webhook, place_in_line(ordering, sequence, digest))
    if entry then
      return { order_number_of(entry), {} }
    end
  end
  return false
end

-- If any event has joined a line, this saves the last order number and renews the expiry of the lines.
local function finish_joining_lines()
  if last_order_number then
    call('HSET', state, 'order_number', int(last_order_number))
    renew_changed_lines()
  end
end
