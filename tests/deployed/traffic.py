"""A publisher that notes what was accepted, and a receiver that notes what arrived."""

import collections
import contextlib
import http.server
import itertools
import json
import os
import threading
import time
import urllib.request

from machine import HOST, commands_in, shell, until


def call(url, body=None):
    """The answer's JSON, or None after any failure."""
    headers = {"authorization": f"Bearer {os.environ.get('HOOKLADDER_TOKEN')}"}
    request = urllib.request.Request(url, body and json.dumps(body).encode(), headers)
    with (
        contextlib.suppress(OSError, http.client.HTTPException),
        urllib.request.urlopen(request, timeout=15) as answer,
    ):
        return json.load(answer)
    return None


def api(path, body=None):
    return call(f"{os.environ['HOOKLADDER_URL']}/v1{path}", body)


class Receiver:
    def __init__(self):
        self.status, self.arrived = 200, []
        receiver = self

        class Handler(http.server.BaseHTTPRequestHandler):
            def do_POST(self):
                self.rfile.read(int(self.headers["content-length"]))
                status = receiver.status
                if status == 200:
                    receiver.arrived.append(self.headers["webhook-id"])
                # So every restart finds requests in progress.
                time.sleep(0.2)
                self.send_response(status)
                self.send_header("content-length", "0")
                self.end_headers()

            def log_message(self, *_):
                pass

        class Server(http.server.ThreadingHTTPServer):
            request_queue_size = 1024

        server = Server((HOST, 0), Handler)
        self.url = f"http://{HOST}:{server.server_port}/hooks"
        threading.Thread(target=server.serve_forever, daemon=True).start()


class Load:
    """Publishes about 30 events a second to the app `shop`."""

    def __init__(self):
        self.receiver, self.accepted, self.refused, self.is_running = Receiver(), [], 0, True
        shell(f"hookladder apps create shop; hookladder webhooks create {self.receiver.url} --app shop")
        self.thread = threading.Thread(target=self.publish, daemon=True)
        self.thread.start()

    def publish(self):
        for number in itertools.takewhile(lambda _: self.is_running, itertools.count()):
            if api(
                "/apps/shop/events", {"type": "order.paid", "id": f"e{number}", "data": {"order_id": number}}
            ):
                self.accepted.append(f"e{number}")
            else:
                self.refused += 1
            time.sleep(0.03)

    def flows(self):
        """Waits until some more events have been accepted, and the last of them has arrived."""
        enough = len(self.accepted) + 30
        until("events to be accepted", lambda: len(self.accepted) > enough)
        until("events to arrive", lambda: self.accepted[enough] in self.receiver.arrived)

    def stop(self):
        """Waits for all that was accepted, and returns how many arrived more than once."""
        self.is_running = False
        self.thread.join()
        until("every accepted event", lambda: set(self.accepted) <= set(self.receiver.arrived))
        repeats = sum(count - 1 for count in collections.Counter(self.receiver.arrived).values())
        print(
            f"{len(self.accepted)} events were accepted and arrived; {repeats} repeats, {self.refused} refused"
        )
        return repeats


def follow_the_production_guide():
    """Its last steps, which are the same however Hookladder runs."""
    doctor, smoke_test = commands_in("guides/go-to-production.md", "Check it")
    until(
        "doctor to find nothing",
        lambda: "FAIL" not in (found := shell(doctor, check=False)) and "postgresql" in found,
    )
    *steps, last = smoke_test.strip().splitlines()
    shell("\n".join(steps), RECEIVER_URL=Receiver().url)
    until("the guide's delivery", lambda: "succeeded" in shell(last))
