#!/bin/sh
# Publishes one event over HTTP. The answer is 202 once the broker has it on disk.
#
#   echo '{"type": "user.created", "id": "signup-7", "data": {"id": 7}}' | ./publish.sh acme
#
# Trying again is safe because the event has an id.
exec curl --silent --show-error --fail-with-body --retry 3 \
  --header "Authorization: Bearer $HOOKLADDER_TOKEN" \
  --data-binary @- "$HOOKLADDER_URL/v1/apps/$1/events"
