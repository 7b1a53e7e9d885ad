-- Comes before the scripts that list deliveries.
--
-- Keys: deliveries

-- Reads the records of the first of `ids`, until it has read `bytes_left`. Returns a list of { id, record }, and
-- how many of the ids it has looked at. A record has only its last attempt, unless `all_attempts` is '1'.
local function read_summaries(ids, bytes_left, all_attempts)
  local page, read = {}, 0
  while read < #ids and bytes_left > 0 do
    read = read + 1
    local record = call('HGET', prefix .. 'deliveries', ids[read]) or ''
    local head, attempts = string.match(record, '^([^\n]*\n[^\n]*)(.*)$')
    if head then
      page[#page + 1] = { ids[read], all_attempts == '1' and record or head .. (string.match(attempts, '^.*(\n[^\n]*)$') or '') }
    end
    bytes_left = bytes_left - #record
  end
  return page, read
end
