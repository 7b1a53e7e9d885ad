"""Publishes one event over HTTP, with only the standard library, and prints its id.

export HOOKLADDER_URL=… HOOKLADDER_TOKEN=…
echo '{"type": "user.created", "id": "signup-7", "data": {"id": 7}}' | python3 publish_http.py acme
"""

import json
import os
import sys
import time
import uuid
from http.client import HTTPException
from urllib.error import HTTPError
from urllib.parse import quote
from urllib.request import Request, urlopen

# The seconds to wait before each attempt.
WAITS = [0, 1, 2, 4]


class PublishError(Exception):
    """Hookladder refused the event, or never confirmed it."""


def publish(url: str, token: str, app_id: str, event: bytes) -> str:
    """Returns the event's id once the broker has the event on disk, and raises otherwise."""
    headers = {
        "Authorization": f"Bearer {token}",
        "Content-Type": "application/json",
        # Every attempt has the same key, so even an event without an id is published only once.
        "Idempotency-Key": str(uuid.uuid4()),
    }
    request = Request(f"{url}/v1/apps/{quote(app_id, safe='')}/events", data=event, headers=headers)
    for wait in WAITS:
        time.sleep(wait)
        try:
            with urlopen(request, timeout=30) as response:
                return str(json.load(response)["id"])
        except HTTPError as error:
            problem = f"Hookladder answered {error.code}: {error.read().decode(errors='replace')}"
            if error.code < 500 and error.code not in (408, 429):
                break  # The same request would be refused again.
        except (OSError, HTTPException) as error:
            problem = f"Hookladder did not answer: {error}"
    raise PublishError(problem)


if __name__ == "__main__":
    url, token = os.environ["HOOKLADDER_URL"], os.environ["HOOKLADDER_TOKEN"]
    try:
        print(publish(url, token, sys.argv[1], sys.stdin.buffer.read()))
    except PublishError as error:
        sys.exit(str(error))
