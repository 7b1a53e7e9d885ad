-- Reads an app's event log, forwards or backwards. Its sequences leap wherever Redis may have forgotten events. A
-- forward read stops before a leap, so that the reader notices it when the next read begins.
--
-- Includes: log
-- Keys: log
-- Arguments: the first sequence to read, the step (1 or -1), the most entries, the most bytes
-- Reply: { the oldest sequence, its time or nil, the newest sequence, a list of { sequence, time, webhooks that
--   missed it, event, the tags of its webhooks or nil } }

local from, step, limit, budget = tonumber(next_arg()), tonumber(next_arg()), tonumber(next_arg()), tonumber(next_arg())

-- The entry at `sequence`, or else the nearest one in `direction`: its sequence and its fields.
local function entry_from(sequence, direction)
  local id = '0-' .. int(sequence)
  local found = direction == 1 and call('XRANGE', log, id, '+', 'COUNT', 1) or call('XREVRANGE', log, id, '-', 'COUNT', 1)
  return sequence_of(found[1][1]), found[1][2]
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
  entries[#entries + 1] = { sequence, fields[LOGGED_AT], fields[MISSED_BY], fields[EVENT], fields[TAGS] or false }
  budget, wanted = budget - #fields[EVENT], sequence + step
end
return { oldest, oldest_at or false, newest, entries }
