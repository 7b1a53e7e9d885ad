-- Reads an app's event log, forwards or backwards. Its sequences leap wherever Redis may have forgotten events. A
-- forward read stops before a leap, so that the reader notices it when the next read begins.
--
-- It comes after `logs.lua`.
--
-- Keys: log
-- Arguments: the first sequence to read, the step (1 or -1), the most entries, the most bytes
-- Reply: { the oldest sequence, its time or nil, the newest sequence, a list of { sequence, time, webhooks that
--   missed it, event, the tags of its webhooks or nil } }

local from, step, limit, budget = tonumber(next_arg()), tonumber(next_arg()), tonumber(next_arg()), tonumber(next_arg())

-- The entry at `sequence`, or else the nearest one in `direction`: its sequence and its fields.
local function entry_from(sequence, direction)
  local id = '0-' .. int(sequence)
  local found = direction == 1 and call('XRANGE', log, id, '+', 'COUNT', 1) or call('XREVRANGE', log, id, '-', 'COUNT', 1)
  return tonumber(string.sub(found[1][1], 3)), found[1][2]
end

local newest = newest_sequence()
local oldest, _, oldest_at = oldest_event()
oldest = oldest or newest + 1

local entries = {}
local wanted = step == 1 and math.max(from, oldest) or math.min(from, newest)
while #entries < limit and budget > 0 and wanted >= oldest and wanted <= newest do
  local sequence, fields = entry_from(wanted, step)
  if sequence > wanted and #entries > 0 then
    break
  end
  entries[#entries + 1] = { sequence, fields[4], fields[6], fields[8], fields[10] or false }
  budget, wanted = budget - #fields[8], sequence + step
end
return { oldest, oldest_at or false, newest, entries }
