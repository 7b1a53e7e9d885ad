-- Reads the server's clock.
--
-- Includes: prelude
-- Keys: none is used
-- Arguments: none
-- Reply: the time, in milliseconds

return now
