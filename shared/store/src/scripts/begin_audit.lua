-- Leaves a mark that `finish_audit.lua` must find again, on the same server.
--
-- Keys: journal
-- Arguments: the audit's id
-- Reply: { this server's id, whether the keys under this prefix are trusted }

call('HSET', marks, 'audit', next_arg() .. ' ' .. server)
return { server, is_trusted and 1 or 0 }
