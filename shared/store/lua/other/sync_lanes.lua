-- Frees lanes, lends them, and reads the loans.
--
-- Includes: prelude
-- Keys: loans
-- Arguments: the most lanes, a loan's length in milliseconds, the number of apps whose lanes have been unbound,
--   those apps, then the apps that need a lane
-- Reply: for each loan, { app, lane, 1 if it has expired }

local max_lanes, loan_ms = tonumber(next_arg()), tonumber(next_arg())

local loans, is_lent, stored = {}, {}, call('HGETALL', KEYS[1])
for index = 1, #stored, 2 do
  local lane, expiry = string.match(stored[index + 1], '^(%d+) (%d+)$')
  loans[stored[index]], is_lent[tonumber(lane)] = { lane = tonumber(lane), expiry = tonumber(expiry) }, true
end

for _ = 1, tonumber(next_arg()) do
  local app = next_arg()
  if loans[app] and loans[app].expiry <= now then
    is_lent[loans[app].lane], loans[app] = nil, nil
    call('HDEL', KEYS[1], app)
  end
end

-- The lowest comes first, so that no more queues are declared than are needed at once.
local function free_lane()
  for lane = 0, max_lanes - 1 do
    if not is_lent[lane] then
      return lane
    end
  end
end

while has_more_args() do
  local app = next_arg()
  local lane = loans[app] and loans[app].lane or free_lane()
  if lane then
    loans[app], is_lent[lane] = { lane = lane, expiry = now + loan_ms }, true
    call('HSET', KEYS[1], app, lane .. ' ' .. int(now + loan_ms))
  end
end

local reply = {}
for app, loan in pairs(loans) do
  reply[#reply + 1] = { app, loan.lane, loan.expiry <= now and 1 or 0 }
end
return reply
