#!/bin/sh
# Runs a server for as long as standard input stays open. The parent holds the other end, so the
# server stops even if the parent is killed. STOP_SIGNAL says how, if not with TERM.
exec 3<&0
"$@" </dev/null 3<&- &
server=$!
(
  cat <&3 >/dev/null
  kill -"${STOP_SIGNAL:-TERM}" "$server"
) >/dev/null 2>&1 &
watcher=$!
wait "$server"
kill "$watcher" 2>/dev/null
