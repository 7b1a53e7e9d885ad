-- Counts the deliveries in a webhook's lines, apart from the heads that are in no backlog.
--
-- Includes: lines
-- Keys: line:<webhook>, heads:<webhook>
-- Arguments: the webhook
-- Reply: the count

local webhook = next_arg()
return math.max(0, call('ZCARD', line_key(webhook)) - call('ZCOUNT', heads_key(webhook), heads_at(ELSEWHERE)))
