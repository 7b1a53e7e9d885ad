-- Trusts the keys under this prefix, unless Redis may have forgotten something again during the inspection.
--
-- Includes: trust
-- Keys: journal
-- Arguments: the inspection's id
-- Reply: 1 if they are trusted now, and otherwise 0

if call('HGET', marks, 'inspection') ~= next_arg() .. ' ' .. server then
  return 0
end
trust()
return 1
