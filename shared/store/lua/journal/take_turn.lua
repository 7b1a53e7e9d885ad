-- Gives a node the turn at reading the journal, or renews it, unless another node has it.
--
-- Includes: prelude
-- Keys: journal_turn
-- Arguments: the node's id, and for how many milliseconds it wants the turn; 0 gives the turn up
-- Reply: 0 if another node has the turn, and otherwise 1

local node, lease_ms = next_arg(), next_arg()
if (call('GET', KEYS[1]) or node) ~= node then
  return 0
end
if lease_ms == '0' then
  call('DEL', KEYS[1])
else
  call('SET', KEYS[1], node, 'PX', lease_ms)
end
return 1
