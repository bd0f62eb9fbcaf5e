-- Takes tokens from a bucket that replicas share. The key holds the time, in microseconds, at
-- which the bucket will be full again.
--
-- KEYS: the bucket. ARGV: its size, the microseconds in which it refills, the tokens wanted, and the
--       gate's time in milliseconds, for a user that may not ask the server's.
-- Returns the tokens granted and, if there were none, the microseconds until the next.

local size, refill, wanted = tonumber(ARGV[1]), tonumber(ARGV[2]), tonumber(ARGV[3])
local interval = math.ceil(refill / size)
local clock = redis.pcall("TIME")
local now = clock.err and ARGV[4] * 1000 or clock[1] * 1000000 + clock[2]

local debt = math.max(0, (redis.call("GET", KEYS[1]) or 0) - now)
local available = size - math.ceil(debt / interval)
if available < 1 then
  return { 0, debt - (size - 1) * interval }
end

-- Once the bucket is half empty, tokens go one by one, so that none sits idle in another replica.
local granted = available * 2 > size and math.min(wanted, available) or 1
debt = debt + granted * interval
redis.call("SET", KEYS[1], string.format("%.0f", now + debt), "PX", math.ceil(debt / 1000))
return { granted, 0 }
