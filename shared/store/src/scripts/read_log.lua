-- Reads an app's event log, forwards or backwards.
--
-- Keys: log
-- Arguments: the first sequence to read, the step (1 or -1), the most entries, the most bytes
-- Reply: { the oldest sequence, the newest, a list of { sequence, time, webhooks that missed it, event } }

local log = prefix .. 'log'
local from, step, limit, budget = tonumber(next_arg()), tonumber(next_arg()), tonumber(next_arg()), tonumber(next_arg())

local length, newest = call('XLEN', log), 0
if length > 0 then
  newest = tonumber(string.sub(call('XREVRANGE', log, '+', '-', 'COUNT', 1)[1][1], 3))
elseif call('EXISTS', log) == 1 then
  local info = call('XINFO', 'STREAM', log)
  for index = 1, #info, 2 do
    if info[index] == 'last-generated-id' then
      newest = tonumber(string.sub(info[index + 1], 3))
    end
  end
end
local oldest = newest - length + 1

local entries = {}
local sequence = step == 1 and math.max(from, oldest) or math.min(from, newest)
while #entries < limit and budget > 0 and sequence >= oldest and sequence <= newest do
  local id = '0-' .. int(sequence)
  local fields = call('XRANGE', log, id, id)[1][2]
  entries[#entries + 1] = { sequence, fields[4], fields[6], fields[8] }
  budget, sequence = budget - #fields[8], sequence + step
end
return { oldest, newest, entries }
