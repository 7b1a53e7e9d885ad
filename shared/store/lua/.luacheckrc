-- Redis runs Lua 5.1, and gives scripts these globals.
std = 'lua51'
read_globals = { 'KEYS', 'ARGV', 'redis', 'cjson', 'struct' }
max_line_length = 130
-- A script uses only some of what its libraries define, and is free to use their variables' names for its own.
ignore = { '211', '421', '431', '432' }
