-- Chains of attempts, their leases, and the events that have been seen.
--
-- A chain is the series of attempts of one delivery. It is named by its webhook's id. A replay starts a new
-- chain, named `<webhook>/<generation>`.
--
-- Includes: prelude
-- Keys, where <digest> stands for an event's id:
--   o:<digest>          A hash of the event's open chains. A chain's field holds one of:
--                         "<attempt>"                  that attempt waits in a queue
--                         "<attempt>:<until>:<owner>"  a dispatcher has leased that attempt
--                       The field `<chain>+` is the chain's copy mark: see `lease`.
--   x:<digest>:<chain>  Exists if the chain has ended and a queue may still hold a message for it.
--
-- A missing field does not mean that a chain has ended. Redis may have lost its data, and an unordered first
-- attempt has no field while it waits. A message for such a chain is delivered.
-- Without a field, only an `x:` key lets a dispatcher drop a delivery's own message. An event
-- that comes again restarts only the first attempts that still have a field.

-- Longer than any wait between two steps of a chain. Each step renews it, so an `o:` hash expires
-- only if its messages were purged from their queue.
local OPEN_CHAIN_MS = int(40 * 86400000)

local function open_chains_key(digest)
  return prefix .. 'o:' .. digest
end

local function ended_key(digest, chain)
  return prefix .. 'x:' .. digest .. ':' .. chain
end

local function copy_mark(chain)
  return chain .. '+'
end

-- Returns the attempt; and if it is leased, the end of the lease and its owner.
local function parse_chain(stored)
  local attempt, lease_end, owner = string.match(stored, '^(%d+):?(%d*):?(.*)$')
  return tonumber(attempt), tonumber(lease_end), owner
end

-- Tries to lease `attempt` of a chain for `owner`. `stored` is the chain's field, or false if it has none.
-- A lease that `handed_over_by` holds can be taken over.
-- Returns 'granted', 'busy' (someone else is making this attempt) or 'done' (it has been made).
local function lease(chains_key, chain, stored, attempt, owner, lease_ms, handed_over_by)
  if stored then
    local stored_attempt, lease_end, holder = parse_chain(stored)
    -- The number rises only after the broker has confirmed the next attempt's message, so the message
    -- for this earlier attempt is not needed.
    if stored_attempt > attempt then
      return 'done'
    end
    if stored_attempt == attempt and lease_end and lease_end > now and holder ~= owner and holder ~= handed_over_by then
      -- The caller will queue a copy, in case the holder crashes. The holder does not know of that copy, so
      -- this mark has `record.lua` write the `x:` key when the chain ends.
      call('HSET', chains_key, copy_mark(chain), 1)
      return 'busy'
    end
  end
  call('HSET', chains_key, chain, attempt .. ':' .. int(now + lease_ms) .. ':' .. owner)
  call('PEXPIRE', chains_key, OPEN_CHAIN_MS)
  return 'granted'
end

-- The key `e:<digest>` says that an event has been seen. `stored_sequence` in `claims.rs` describes its value.
local function event_key(digest)
  return prefix .. 'e:' .. digest
end

local function pack_event(sequence, fingerprint)
  return fingerprint == '' and int(sequence) or struct.pack('>I7', sequence) .. fingerprint
end

-- Returns the sequence, and the fingerprint or ''.
local function unpack_event(stored)
  if string.find(stored, '^%d') then
    return tonumber(stored), ''
  end
  return (struct.unpack('>I7', stored)), string.sub(stored, 8)
end
