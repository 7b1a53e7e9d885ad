"""A token server built on oauthlib, with a receiver that demands its tokens: oauth_server.py LIFETIME_SECONDS

POST /token gives a token, and POST /hook checks one. GET /counts says what has happened, and GET /revoke ends all tokens.
"""

import json
import sys
import time
from base64 import b64decode
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from types import SimpleNamespace
from urllib.parse import unquote_plus

from oauthlib.oauth2 import BackendApplicationServer, RequestValidator

CLIENT = ["shop:1", "hush +/&marker"]
expiries = {}
counts = {"issued": [], "accepted": [], "refused": []}


class Validator(RequestValidator):
    def authenticate_client(self, request):
        given = [request.client_id, request.client_secret]
        if basic := request.headers.get("Authorization"):
            given = [unquote_plus(part) for part in b64decode(basic.split()[1]).decode().split(":")]
        request.client = SimpleNamespace(client_id=given[0])
        return given == CLIENT

    def validate_grant_type(self, client_id, grant_type, client, request):
        return grant_type == "client_credentials"

    def get_default_scopes(self, client_id, request):
        return []

    def validate_scopes(self, client_id, scopes, client, request):
        form = dict(request.decoded_body)
        return scopes == ["hooks", "more"] and "https://api" in (form.get("audience"), form.get("resource"))

    def save_bearer_token(self, token, request):
        expiries[token["access_token"]] = time.monotonic() + token["expires_in"]
        counts["issued"].append(token["access_token"])

    def validate_bearer_token(self, token, scopes, request):
        return time.monotonic() < expiries.get(token, 0)


oauth = BackendApplicationServer(Validator(), token_expires_in=int(sys.argv[1]))


class Handler(BaseHTTPRequestHandler):
    def answer(self, status, text):
        self.send_response(status)
        self.end_headers()
        self.wfile.write(text.encode())

    def do_GET(self):
        if self.path == "/revoke":
            expiries.clear()
        self.answer(200, json.dumps(counts))

    def do_POST(self):
        body = self.rfile.read(int(self.headers["Content-Length"])).decode()
        uri, headers = f"https://localhost{self.path}", dict(self.headers)
        if self.path == "/token":
            _, text, status = oauth.create_token_response(uri, "POST", body, headers)
            return self.answer(status, text)
        is_valid = oauth.verify_request(uri, "POST", None, headers)[0] and self.path == "/hook"
        counts["accepted" if is_valid else "refused"].append(self.headers["webhook-id"])
        return self.answer(200 if is_valid else 401, f"You sent {self.headers['Authorization']}")


ThreadingHTTPServer.request_queue_size = 128
server = ThreadingHTTPServer(("127.0.0.1", 0), Handler)
print(f"http://127.0.0.1:{server.server_port} listening", flush=True)
server.serve_forever()
