-- Adds a token only while its app exists, so that none passes to a later app with the same id.

if call('EXISTS', KEYS[1]) == 0 then
  return 0
end
call('HSET', prefix .. 'tokens', take(), take())
return 1
