-- Reads the server's clock.
--
-- Keys: none is used
-- Arguments: none
-- Reply: the time, in milliseconds

return now
