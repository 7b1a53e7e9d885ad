-- Removes what a receiver answered to one attempt.
--
-- Includes: records
-- Keys: state, deliveries
-- Arguments: the delivery's id, the attempt's time
-- Reply: 1

local id, at = next_arg(), tonumber(next_arg())
rewrite_record(id, function(record)
  record.attempts = string.gsub(record.attempts, '[^\n]+', function(line)
    local attempt = cjson.decode(line)
    if attempt.at ~= at then
      return line
    end
    attempt.response, attempt.response_headers = nil, nil
    return cjson.encode(attempt)
  end)
end)
return 1
