-- A delivery's record is a field of the hash `deliveries`, made of these lines:
--
--   1 <status> <position> <attempt count>   1 is the format's version, and the position is a time in microseconds
--   <progress>                              JSON
--   <attempt>                               JSON, a line for each of the latest attempts
--
-- Parsed, it is a table with those fields. Its `attempts` are one text, in which each line begins with its line break.

-- Returns nil if `text` is no record.
local function parse_record(text)
  local status, position, count, progress, attempts = string.match(text or '', '^1 (%a+) (%d+) (%d+)\n([^\n]*)(.*)$')
  return status and { status = status, position = position, count = tonumber(count), progress = progress, attempts = attempts }
end

local function format_record(record)
  return '1 ' .. record.status .. ' ' .. record.position .. ' ' .. record.count .. '\n' .. record.progress .. record.attempts
end
