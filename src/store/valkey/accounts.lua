-- Every operation on accounts, as one atomic script.
--
-- KEYS: the hash of live replicas, one hash for each account, and the claim's tombstone.
-- ARGV: operation, replica, claim id, tokens, cost; then three values for each account: its
--       period, and either its token and cost limits (-1 for none) or its period's start and
--       whether it is closed; then how long an account outlives its period, and the gate's time.
-- Returns 1 or 0 for success, then for each account: started, spent tokens and cost, held tokens
-- and cost, closed.
--
-- An account holds `started`, `closed`, the four totals, and a field for each open claim.

local operation, replica, claim, tokens, cost = ARGV[1], ARGV[2], ARGV[3], ARGV[4], ARGV[5]
-- One clock for all replicas is best, but an ACL may not allow it.
local clock = redis.pcall("TIME")
local now = clock.err and tonumber(ARGV[#ARGV]) or clock[1] * 1000 + math.floor(clock[2] / 1000)
local afterlife, last_account = tonumber(ARGV[#ARGV - 1]), #KEYS - 1
local REPLICA_DEAD_AFTER = 5000

local function whole(number)
  return string.format("%.0f", number)
end

local function argument(account, offset)
  return tonumber(ARGV[5 + (account - 2) * 3 + offset])
end

-- Amounts stay strings on their way to HINCRBY, whose sums are exact where Lua's are not.
local function add(key, total, sign, add_tokens, add_cost)
  for field, amount in pairs({ [total .. "_tokens"] = add_tokens, [total .. "_cost"] = add_cost }) do
    if amount ~= "0" then
      redis.call("HINCRBY", key, field, sign .. amount)
    end
  end
end

local function read(account)
  local balance = redis.call(
    "HMGET", KEYS[account], "started", "spent_tokens", "spent_cost", "held_tokens", "held_cost", "closed")
  if not balance[1] or now >= balance[1] + argument(account, 1) then
    return { now, 0, 0, 0, 0, 0 }, true
  end
  for at = 1, 6 do
    balance[at] = tonumber(balance[at]) or 0
  end
  return balance, false
end

local function fits(account)
  local balance = read(account)
  local function within(limit, used, amount)
    return limit < 0 or amount == 0 or used + amount <= limit
  end
  return within(argument(account, 2), balance[2] + balance[4], tonumber(tokens))
    and within(argument(account, 3), balance[3] + balance[5], tonumber(cost))
end

-- The claims of a replica that has gone silent count as spent. If it was only cut off, its
-- settlements can still correct them.
local function write_off_dead_claims(key)
  local fields = redis.call("HGETALL", key)
  for at = 1, #fields, 2 do
    local owner, held_tokens, held_cost = string.match(fields[at + 1], "^held (%S+) (%d+) (%d+)$")
    if owner and now - (redis.call("HGET", KEYS[1], owner) or 0) > REPLICA_DEAD_AFTER then
      add(key, "held", "-", held_tokens, held_cost)
      add(key, "spent", "", held_tokens, held_cost)
      redis.call("HSET", key, fields[at], table.concat({ "spent", owner, held_tokens, held_cost }, " "))
    end
  end
end

local function report(success)
  local result = { success and 1 or 0 }
  for account = 2, last_account do
    for _, value in ipairs((read(account))) do
      table.insert(result, value)
    end
  end
  return result
end

-- Marks a claim that has been settled or given up on, so that it is not made or charged again.
local tombstone = KEYS[#KEYS]

local function open(account)
  local key, balance, is_new = KEYS[account], read(account)
  if is_new then
    redis.call("DEL", key)
    redis.call("HSET", key, "started", whole(now))
  end
  local is_lasting = not string.find(key, ":account:session ", 1, true)
  redis.call("PEXPIREAT", key, whole(balance[1] + argument(account, 1) + (is_lasting and afterlife or 0)))
  return key
end

local function reserve()
  local all_fit = redis.call("EXISTS", tombstone) == 0
  for account = 2, last_account do
    if not fits(account) then
      all_fit = false
      write_off_dead_claims(KEYS[account])
    end
  end
  local before = report(all_fit)
  for account = 2, all_fit and last_account or 1 do
    local key = open(account)
    redis.call("HSET", key, claim, table.concat({ "held", replica, tokens, cost }, " "))
    add(key, "held", "", tokens, cost)
  end
  return before
end

local function settle()
  local is_first = redis.call("SET", tombstone, "", "EX", 600, "NX")
  for account = 2, last_account do
    local key = KEYS[account]
    local total, held_tokens, held_cost =
      string.match(redis.call("HGET", key, claim) or "", "^(%a+) %S+ (%d+) (%d+)$")
    if total then
      redis.call("HDEL", key, claim)
      add(key, total, "-", held_tokens, held_cost)
      add(key, "spent", "", tokens, cost)
    elseif is_first and now < argument(account, 2) + argument(account, 1) then
      -- The claim's period is still running, so the server lost the claim in a restart.
      add(open(account), "spent", "", tokens, cost)
    end
  end
end

local function close()
  local balance, is_new = read(2)
  if not is_new and balance[1] == argument(2, 2) then
    redis.call("HSET", KEYS[2], "closed", 1)
  end
end

-- Raises an account to what a gate last saw of it, while that period runs.
local function restore()
  local started, is_closed = argument(2, 2), argument(2, 3) == 1
  if now >= started + argument(2, 1) or (tokens == "0" and cost == "0" and not is_closed) then
    return
  end
  local balance, is_new = read(2)
  local key = open(2)
  if is_new then
    redis.call("HSET", key, "started", whole(started))
  end
  if balance[2] < tonumber(tokens) then
    redis.call("HSET", key, "spent_tokens", tokens)
  end
  if balance[3] < tonumber(cost) then
    redis.call("HSET", key, "spent_cost", cost)
  end
  if is_closed then
    redis.call("HSET", key, "closed", 1)
  end
end

local function forget_dead_replicas()
  local seen = redis.call("HGETALL", KEYS[1])
  for at = 1, #seen, 2 do
    if now - seen[at + 1] > REPLICA_DEAD_AFTER then
      redis.call("HDEL", KEYS[1], seen[at])
    end
  end
end

if operation ~= "read" then
  redis.call("HSET", KEYS[1], replica, whole(now))
end
if operation == "reserve" then
  return reserve()
elseif operation == "settle" then
  settle()
elseif operation == "close" then
  close()
elseif operation == "restore" then
  restore()
elseif operation == "heartbeat" then
  forget_dead_replicas()
end
return report(true)
