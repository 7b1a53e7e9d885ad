"""A receiver built on the `standardwebhooks` library. It answers the endpoint challenge, and 401 to a bad signature.

The query of a GET tells it what to verify with: `secret`, or `endpoint_id` and `public_key`.
"""

from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qs, urlsplit

from standardwebhooks import Webhook, WebhookAsymmetric, WebhookVerificationError

known = {}


class Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        known.clear()
        known.update(parse_qs(urlsplit(self.path).query))
        self.send_response(200)
        self.end_headers()

    def do_POST(self):
        body = self.rfile.read(int(self.headers["Content-Length"]))
        verifier = (
            Webhook(known["secret"][0])
            if "secret" in known
            else WebhookAsymmetric(known["endpoint_id"][0], known["public_key"])
        )
        try:
            verifier.verify(body, dict(self.headers))
            self.send_response(200)
            if challenge := self.headers["webhook-challenge"]:
                self.send_header(
                    "webhook-challenge-response", verifier.endpoint_verification_response(challenge)
                )
        except WebhookVerificationError:
            self.send_response(401)
        self.end_headers()


server = ThreadingHTTPServer(("127.0.0.1", 0), Handler)
print(f"http://127.0.0.1:{server.server_port} listening", flush=True)
server.serve_forever()
