-- What the event log and the lists of deliveries have in common.
--
-- Includes: prelude
-- Keys: state

-- The hash in which their sizes are noted.
local state = prefix .. 'state'

-- Trimming goes a sixteenth below the limit, so that it runs once for many entries.
local function trim_target(limit)
  return math.ceil(limit * 15 / 16)
end
