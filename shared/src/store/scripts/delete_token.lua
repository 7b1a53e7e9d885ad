-- Revokes a token, and has open streams check theirs. Returns whether there was such a token.

local deleted = call('HDEL', prefix .. 'tokens', take())
notify('changed')
return deleted
