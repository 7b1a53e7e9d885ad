-- Leaves a mark that `finish_inspection.lua` must find again, on the same server.
--
-- Includes: trust
-- Keys: journal
-- Arguments: the inspection's id
-- Reply: { this server's id, whether the keys under this prefix are trusted }

call('HSET', marks, 'inspection', next_arg() .. ' ' .. server)
return { server, is_trusted and 1 or 0 }
