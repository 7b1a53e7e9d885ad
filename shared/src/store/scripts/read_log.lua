-- Reads the log from a sequence, forwards (step 1) or backwards (-1).
-- Returns the oldest and newest sequences, and entries of { sequence, time, missed by, event }.

local log = prefix .. 'log'
local from, step, limit, budget = tonumber(take()), tonumber(take()), tonumber(take()), tonumber(take())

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
