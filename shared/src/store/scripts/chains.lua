-- A chain is the attempts of one delivery in one generation. While it is open it has a field in
-- its event's `o:` hash: "<attempt>" if it waits in a queue, "<attempt>:<until>:<owner>" if leased.
--
-- A missing field never means that a chain has ended, since Redis may have forgotten it. Only an
-- `x:` key does, and one is written wherever a copy of the delivery may still be in a queue.

-- Longer than any wait between two steps of a chain. Each step renews it, so an `o:` hash expires
-- only if its messages were purged from their queue.
local PENDING_MS = int(40 * 86400000)

local function read_chain(held)
  local attempt, expires, owner = string.match(held, '^(%d+):?(%d*):?(.*)$')
  return tonumber(attempt), tonumber(expires), owner
end

local function ended_key(digest, field)
  return prefix .. 'x:' .. digest .. ':' .. field
end

-- Marks a chain as having a copy in a queue that its holder does not know of.
local function copy_mark(field)
  return field .. '+'
end

-- Leases the chain for `attempt`: 'granted', 'busy' (look again later) or 'done' (drop this).
local function lease(open, field, held, attempt, owner, lease_ms)
  if held then
    local current, expires, holder = read_chain(held)
    -- The count advances only once the next attempt's message is confirmed.
    if current > attempt then
      return 'done'
    end
    if current == attempt and expires and expires > now and holder ~= owner then
      call('HSET', open, copy_mark(field), 1)
      return 'busy'
    end
  end
  call('HSET', open, field, attempt .. ':' .. int(now + lease_ms) .. ':' .. owner)
  call('PEXPIRE', open, PENDING_MS)
  return 'granted'
end
