-- Reads deliveries' records, within a limit in bytes.
--
-- Includes: prelude, record_layout
-- Keys: deliveries

-- Reads the records of the first of `ids`, until it has read `bytes_left`. Returns a list of { id, record }, and
-- how many of the ids it has looked at. A record has only its last attempt, unless `all_attempts` is '1'.
local function read_summaries(ids, bytes_left, all_attempts)
  local page, read = {}, 0
  while read < #ids and bytes_left > 0 do
    read = read + 1
    local text = call('HGET', prefix .. 'deliveries', ids[read]) or ''
    local record = parse_record(text)
    if record then
      record.attempts = all_attempts == '1' and record.attempts or string.match(record.attempts, '^.*(\n[^\n]*)$') or ''
      page[#page + 1] = { ids[read], format_record(record) }
    end
    bytes_left = bytes_left - #text
  end
  return page, read
end
