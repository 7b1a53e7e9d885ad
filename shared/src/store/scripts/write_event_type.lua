-- Stores an event type, or deletes it if the record is empty. Returns whether it was there before.

local field, record, version = take(), take(), take()
local existed = call('HEXISTS', KEYS[1], field)
call('HSET', KEYS[1], 'version', version)
if record == '' then
  call('HDEL', KEYS[1], field)
else
  call('HSET', KEYS[1], field, record)
end
return existed
