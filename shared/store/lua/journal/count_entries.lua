-- Notes what has been appended to the journal.
--
-- Includes: prelude
-- Keys: journal_state, journal_apps
-- Arguments: the number of messages, their bytes, then the id of each app that has an entry in them

call('HINCRBY', KEYS[1], 'messages', next_arg())
call('HINCRBY', KEYS[1], 'bytes', next_arg())
while has_more_args() do
  call('SADD', prefix .. 'journal_apps', next_arg())
end
return 1
