-- Since when a webhook has only failed, how many of its deliveries are pending, and its totals.

local webhook = take()
return {
  call('HGET', prefix .. 'state', 'failing:' .. webhook),
  call('ZCARD', prefix .. 'h:' .. webhook .. ':pending'),
  call('HGETALL', prefix .. 'stats:' .. webhook),
}
