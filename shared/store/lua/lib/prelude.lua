-- What nearly every script uses: the clock, and its keys and arguments.
--
-- Keys: all of a script's keys begin with one prefix, such as `hookladder:{acme}:`, whose braces keep them
--   in the same Redis Cluster slot. A script builds its keys' names from that prefix, and its header lists
--   them without it. The caller also passes them all in KEYS, where only the first has a fixed position.
-- Arguments: a script reads them in order, with `next_arg()`.
-- Reply: besides the reply in its header, a script that finds the names of further keys as it runs may
--   reply { 'need_keys', names }. The caller then adds those to KEYS and calls it again.
--
-- A call that timed out may have run all the same, and is sent again. So every script is safe to repeat,
-- except that a repeated attempt is counted twice in its webhook's totals and failures.

local call = redis.call
local prefix = string.match(KEYS[1], '^.*}:')

local clock = call('TIME')
local now_us = clock[1] * 1000000 + clock[2]
local now = math.floor(now_us / 1000)

-- A whole number as text. Lua itself would print a large one with an exponent, which Redis refuses.
local function int(number)
  return string.format('%d', number)
end

local args_read = 0
local function next_arg()
  args_read = args_read + 1
  return ARGV[args_read]
end

local function has_more_args()
  return args_read < #ARGV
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
local function need_key(key)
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
