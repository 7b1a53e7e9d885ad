"""The backend of a tiny invoicing service that sends webhooks. docs/tutorial.md walks through it.

HOOKLADDER_URL=http://127.0.0.1:8470 HOOKLADDER_KEY=hlk.… python3 invoicing.py --port 8480

It has no sign-in and no database, so it believes whatever `customer` a request names. A real backend
must take the customer from the signed-in user's session.
"""

import argparse
import contextlib
import json
import os
import sys
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from typing import Any
from urllib.error import HTTPError
from urllib.parse import parse_qsl, quote
from urllib.request import Request, urlopen


def hookladder(method: str, path: str, body: dict[str, Any]) -> Any:
    """Calls Hookladder's API with this backend's key, and returns the answer."""
    request = Request(
        f"{os.environ['HOOKLADDER_URL']}/v1{path}",
        method=method,
        data=json.dumps(body).encode(),
        headers={
            "Authorization": f"Bearer {os.environ['HOOKLADDER_KEY']}",
            "Content-Type": "application/json",
        },
    )
    with urlopen(request, timeout=30) as response:
        return json.load(response)


def sign_up(customer: str, name: str) -> None:
    hookladder("PUT", f"/apps/{customer}", {"name": name})


def portal_link(customer: str) -> str:
    token = {"scopes": ["write"], "expires_in": "1h"}
    return str(hookladder("POST", f"/apps/{customer}/tokens", token)["portal_url"])


def invoice_paid(customer: str, invoice: str, total_cents: int) -> None:
    event = {
        "type": "invoice.paid",
        "id": f"invoice-{invoice}-paid",
        "data": {"invoice": invoice, "total_cents": total_cents},
    }
    hookladder("POST", f"/apps/{customer}/events", event)


class Handler(BaseHTTPRequestHandler):
    def do_GET(self) -> None:
        path, _, query = self.path.partition("?")
        self.respond(f"GET {path}", query)

    def do_POST(self) -> None:
        form = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        self.respond(f"POST {self.path}", form.decode(errors="replace"))

    def respond(self, route: str, form: str) -> None:
        try:
            self.run(route, dict(parse_qsl(form)))
        except (KeyError, ValueError) as error:
            self.reply(400, f"A field is missing or wrong: {error}")
        except HTTPError as error:
            self.reply(502, f"Hookladder answered {error.code}: {error.read().decode()}")
        except OSError as error:
            self.reply(502, f"Hookladder cannot be reached: {error}")

    def run(self, route: str, fields: dict[str, str]) -> None:
        def customer() -> str:
            # It becomes part of a URL's path, so it must not bring a slash or a query with it.
            return quote(fields["customer"], safe="")

        if route == "POST /signup":
            sign_up(customer(), fields["name"])
            self.reply(200, f"Welcome, {fields['name']}.")
        elif route == "GET /settings/webhooks":
            self.reply(200, Path(__file__).with_name("settings.html").read_text(), "text/html")
        elif route == "POST /portal-link":
            self.reply(200, portal_link(customer()))
        elif route == "POST /payments":
            invoice_paid(customer(), fields["invoice"], int(fields["total_cents"]))
            self.reply(200, f"Invoice {fields['invoice']} is paid.")
        else:
            self.reply(404, "There is no such page.")

    def reply(self, status: int, text: str, content_type: str = "text/plain") -> None:
        self.send_response(status)
        self.send_header("Content-Type", f"{content_type}; charset=utf-8")
        self.end_headers()
        self.wfile.write(f"{text}\n".encode())


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description="The tutorial's invoicing backend.")
    parser.add_argument("--port", type=int, default=8480)
    port = parser.parse_args().port
    for variable in ("HOOKLADDER_URL", "HOOKLADDER_KEY"):
        if not os.environ.get(variable):
            sys.exit(f"Set {variable} in this terminal first; see docs/tutorial.md.")
    with ThreadingHTTPServer(("127.0.0.1", port), Handler) as server, contextlib.suppress(KeyboardInterrupt):
        print(f"The invoicing backend is listening on http://127.0.0.1:{server.server_port}", flush=True)
        server.serve_forever()
