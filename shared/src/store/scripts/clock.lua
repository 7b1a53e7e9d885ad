-- The server's time, in milliseconds.

return now
