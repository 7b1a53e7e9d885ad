-- Reads how a webhook has been doing.
--
-- Includes: prelude
-- Keys: state, h:<webhook>:pending, stats:<webhook>
-- Arguments: the webhook's id
-- Reply: { when its run of failures began or nil, its pending deliveries, its hourly totals as a hash }

local webhook = next_arg()
return {
  call('HGET', prefix .. 'state', 'failing:' .. webhook),
  call('ZCARD', prefix .. 'h:' .. webhook .. ':pending'),
  call('HGETALL', prefix .. 'stats:' .. webhook),
}
