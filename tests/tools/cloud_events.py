"""The CloudEvents SDK. `write` takes [attributes, data] on standard input, and `read` takes [headers, body]."""

import json
import sys
from datetime import datetime

from cloudevents.core.bindings.http import HTTPMessage, from_http_event, to_structured_event
from cloudevents.core.v1.event import CloudEvent

head, content = json.load(sys.stdin)
if sys.argv[1] == "write":
    if "time" in head:
        head["time"] = datetime.fromisoformat(head["time"])
    print(to_structured_event(CloudEvent(head, content)).body.decode())
else:
    event = from_http_event(HTTPMessage(head, content.encode()))
    print(
        json.dumps(
            [
                event.get_id(),
                event.get_source(),
                event.get_type(),
                event.get_time().isoformat(),
                event.get_data(),
            ]
        )
    )
