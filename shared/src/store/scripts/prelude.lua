-- Runs before every script. KEYS[1] is one of the keys that share a hash tag; the others are
-- named from its prefix, which keeps them in the same Redis Cluster slot.
-- A call that timed out may have run, and is sent again: every script is safe to repeat.

local call = redis.call
local prefix = string.match(KEYS[1], '^.*}:')

local clock = call('TIME')
local now_us = clock[1] * 1000000 + clock[2]
local now = math.floor(now_us / 1000)

-- Lua would print a large number with an exponent.
local function int(number)
  return string.format('%d', number)
end

local cursor = 0
local function take()
  cursor = cursor + 1
  return ARGV[cursor]
end

local function more()
  return cursor < #ARGV
end
