-- The pool of backlog queues. `backlogs.rs` describes the keys and a loan.
--
-- Includes: prelude
-- Keys: pool, loans, queue_of, free, readers, cooldowns, cooldown_ends

local pool, loans, queue_of = KEYS[1], prefix .. 'loans', prefix .. 'queue_of'
local free, readers = prefix .. 'free', prefix .. 'readers'
local cooldowns, cooldown_ends = prefix .. 'cooldowns', prefix .. 'cooldown_ends'

-- The version is a time and not a count, so that it differs even after Redis has lost its data.
local function note_change()
  call('HSET', pool, 'version', int(now_us))
end

local function read_loan(queue)
  local stored = call('HGET', loans, queue)
  return stored and cjson.decode(stored)
end

local function write_loan(loan)
  call('HSET', loans, loan.queue, cjson.encode(loan))
end

local function is_lent_to(loan, app, webhook)
  return loan and loan.app_id == app and loan.webhook_id == webhook
end

local function new_loan(queue, app, webhook, reader)
  local status = { is_holding = false, waiting = 0 }
  return { queue = queue, app_id = app, webhook_id = webhook, reader = reader, status = status, joins = 0, largest = 0 }
end

local function make_orphan(queue)
  call('ZREM', free, queue)
  write_loan(new_loan(queue, '', '', ''))
  note_change()
end

-- Returns the pool's size. If a dispatcher knows of more queues, Redis has lost data, and they may hold messages.
local function size_with_forgotten(known_size)
  local size = tonumber(call('HGET', pool, 'size')) or 0
  for queue = size, known_size - 1 do
    make_orphan(queue)
    call('HSET', pool, 'size', queue + 1)
  end
  return math.max(size, known_size)
end
