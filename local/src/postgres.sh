#!/bin/sh
# Runs PostgreSQL on the folder `data` in the present one, and creates that the first time.
# Arguments: the program `postgres`, and then its options. SERVICE_PASSWORD is that of the user `hookladder`.
set -eu
postgres=$1
shift
folder=$PWD
[ -e created ] || rm -rf data
mkdir -p data
chmod 700 data
# The caller has made sure that no earlier server runs here. PostgreSQL would take whatever has its process id for it.
rm -f data/postmaster.pid
data=$folder/data
as_user=
if [ "$(id -u)" -eq 0 ]; then
  # PostgreSQL refuses to run as root. `nobody` may not enter root's folders, so it gets this one already open.
  chown -R 65534:65534 data
  exec 9<data
  data=/proc/self/fd/9
  as_user="setpriv --reuid=65534 --regid=65534 --clear-groups"
  cd /
fi
if [ ! -e "$folder/created" ]; then
  $as_user "$(dirname "$postgres")/initdb" --no-sync --encoding=UTF8 --locale=C --username=postgres --auth=reject "$data"
  echo "host all hookladder 127.0.0.1/32 scram-sha-256" >"$folder/data/pg_hba.conf"
  $as_user "$postgres" --single -D "$data" -c exit_on_error=true postgres <<SQL
CREATE ROLE hookladder LOGIN CREATEDB PASSWORD '$SERVICE_PASSWORD'
CREATE DATABASE hookladder OWNER hookladder
SQL
  touch "$folder/created"
fi
# shellcheck disable=SC2086 # It is a command of several words, or nothing.
exec $as_user "$postgres" -D "$data" "$@"
