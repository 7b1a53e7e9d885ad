-- Reads an app's version. With many apps this runs once for each event, so it does no more than it must.
--
-- Includes: quick_trust
-- Keys: config, journal
-- Reply: the version, or nil if `journal/read_trusted.lua` has to be asked

return is_surely_trusted and redis.call('HGET', KEYS[1], 'version')
