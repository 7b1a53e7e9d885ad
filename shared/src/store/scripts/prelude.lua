-- Runs before every script. All of a script's keys begin with one prefix, whose hash tag keeps them
-- in the same Redis Cluster slot. Scripts name them from it, and the caller declares them in KEYS.
-- A call that timed out may have run, and is sent again: every script is safe to repeat, though
-- a repeated attempt is counted twice in its webhook's totals and failures.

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

local declared_keys, missing_keys = nil, {}

local function is_declared(key)
  if not declared_keys then
    declared_keys = {}
    for _, declared in ipairs(KEYS) do
      declared_keys[declared] = true
    end
  end
  return declared_keys[key] == true
end

-- For a key whose name the script has only just read. Returns whether it may be used. If not, the
-- script must return `ask_for_keys()` before it does anything that cannot be repeated.
local function need(key)
  if is_declared(key) then
    return true
  end
  if declared_keys[key] == nil then
    declared_keys[key], missing_keys[#missing_keys + 1] = false, key
  end
  return false
end

-- The reply that has the caller declare the missing keys and call again; nil if none is missing.
local function ask_for_keys()
  return #missing_keys > 0 and { 'need_keys', missing_keys } or nil
end

-- Tells the API nodes that stream this app to look at its log. It is only a hint, so a Redis user
-- without the right to the channel must not make the script fail. `hookladder doctor` reports that.
local function notify(message)
  redis.pcall('PUBLISH', prefix .. 'log', message)
end
