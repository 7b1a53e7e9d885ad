-- Revokes a token, and tells open streams to check theirs.
--
-- Keys: tokens
-- Arguments: the token's id
-- Reply: 1, or 0 if there was no such token

local deleted = call('HDEL', prefix .. 'tokens', next_arg())
notify('changed')
return deleted
