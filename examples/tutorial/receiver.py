"""A customer's server, which receives the invoicing service's webhooks. docs/tutorial.md walks through it.

WEBHOOK_SECRET=whsec_… python3 receiver.py --port 8481 --path /webhooks

It answers 404 on any other path, so starting it with another --path makes its deliveries fail.
"""

import argparse
import base64
import contextlib
import hmac
import json
import os
import sys
import time
from email.message import Message
from http.server import BaseHTTPRequestHandler, HTTPServer
from typing import ClassVar

# A request that was signed longer ago than this may be a recording that somebody is sending again.
MAX_AGE_SECONDS = 300


def is_authentic(key: bytes, headers: Message, body: bytes) -> bool:
    """Checks a Standard Webhooks signature. `body` is the bytes as they arrived, before any parsing."""
    event_id, sent_at = headers.get("webhook-id", ""), headers.get("webhook-timestamp", "")
    digest = hmac.digest(key, f"{event_id}.{sent_at}.".encode() + body, "sha256")
    expected = b"v1," + base64.b64encode(digest)
    # While a secret is being rotated, there is one signature for the old secret and one for the new.
    signatures = headers.get("webhook-signature", "").encode().split()
    is_signed = any(hmac.compare_digest(expected, signature) for signature in signatures)
    return is_signed and abs(time.time() - int(sent_at)) <= MAX_AGE_SECONDS


class Handler(BaseHTTPRequestHandler):
    key: bytes
    webhook_path: str
    # An event can arrive twice. A real receiver keeps these ids in its database.
    handled: ClassVar[set[str]] = set()

    def do_POST(self) -> None:
        body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        if self.path != self.webhook_path:
            self.reply(404, f"Nothing is at {self.path}. Webhooks go to {self.webhook_path}.")
        elif not is_authentic(self.key, self.headers, body):
            self.reply(401, "The signature is wrong or too old.")
        elif self.headers["webhook-id"] in self.handled:
            self.reply(200, "This event was already handled.")
        else:
            event = json.loads(body)
            self.handled.add(self.headers["webhook-id"])
            self.reply(200, f"Verified {event['type']}: {json.dumps(event['data'])}")

    def reply(self, status: int, text: str) -> None:
        print(status, text, flush=True)
        self.send_response_only(status)
        self.send_header("Content-Type", "text/plain; charset=utf-8")
        self.end_headers()
        self.wfile.write(f"{text}\n".encode())


def key_of(secret: str) -> bytes:
    """The signing key is what follows `whsec_`, decoded from base64."""
    with contextlib.suppress(ValueError):
        if key := base64.b64decode(secret.removeprefix("whsec_"), validate=True):
            return key
    sys.exit("Set WEBHOOK_SECRET to the secret that the portal showed. It starts with whsec_.")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description="The tutorial's webhook receiver.")
    parser.add_argument("--port", type=int, default=8481)
    parser.add_argument("--path", default="/webhooks")
    options = parser.parse_args()
    Handler.key, Handler.webhook_path = key_of(os.environ.get("WEBHOOK_SECRET", "")), options.path
    with HTTPServer(("127.0.0.1", options.port), Handler) as server, contextlib.suppress(KeyboardInterrupt):
        print(f"Receiving webhooks at http://127.0.0.1:{server.server_port}{options.path}", flush=True)
        server.serve_forever()
