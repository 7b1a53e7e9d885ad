-- Adds a token, but only while its app exists, so that none passes to a later app with the same id.
--
-- Keys: config, tokens
-- Arguments: the token's id, its record
-- Reply: 1, or 0 if there is no such app

if call('EXISTS', KEYS[1]) == 0 then
  return 0
end
call('HSET', prefix .. 'tokens', next_arg(), next_arg())
return 1
