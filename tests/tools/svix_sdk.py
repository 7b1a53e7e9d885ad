"""Drives Svix's Python SDK through every operation of Svix's open server.

Arguments: Hookladder's URL and a token. It runs its own receiver, on loopback.
"""

import json
import sys
import threading
import time
from base64 import b64encode
from datetime import UTC, datetime, timedelta
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import httpx
from svix import Svix, SvixOptions, Webhook, WebhookVerificationError, api, models
from svix.api.message import message_in_raw
from svix.exceptions import HttpError, HTTPValidationError

url, token = sys.argv[1:]
received = []
answers = {}


class Receiver(BaseHTTPRequestHandler):
    def do_POST(self):
        body = self.rfile.read(int(self.headers["content-length"]))
        received.append((self.path, {name.lower(): value for name, value in self.headers.items()}, body))
        self.send_response(answers.get(self.path, 200))
        self.send_header("content-length", "6")
        self.end_headers()
        self.wfile.write(b"thanks")

    def log_message(self, *_):
        pass


server = ThreadingHTTPServer(("127.0.0.1", 0), Receiver)
threading.Thread(target=server.serve_forever, daemon=True).start()
receiver = f"http://127.0.0.1:{server.server_port}"
svix = Svix(token, SvixOptions(server_url=url))


def eventually(check):
    deadline = time.monotonic() + 60
    while not (result := check()):
        assert time.monotonic() < deadline, f"gave up on line {check.__code__.co_firstlineno}"
        time.sleep(0.05)
    return result


def request_for(message, path, number=1):
    """The headers and body of the `number`th request that carried the message to `path`."""

    def find():
        return [it[1:] for it in received if it[0] == path and it[1]["svix-id"] == message.id][number - 1 :]

    return eventually(find)[0]


def refused(status, call, *arguments):
    try:
        call(*arguments)
    except (HttpError, HTTPValidationError) as error:
        assert error.status_code == status, repr(error)
        return error
    raise AssertionError(f"{call} was not refused")


def verifies(secret, request):
    headers, body = request
    try:
        Webhook(secret).verify(body, headers)
    except WebhookVerificationError:
        return False
    return True


def every_page(list_page):
    rows, iterator = [], None
    while True:
        page = list_page(iterator)
        rows += page.data
        if page.done:
            return rows
        iterator = page.iterator


def send(app, payload, **fields):
    return svix.message.create(app, models.MessageIn(event_type="invoice.paid", payload=payload, **fields))


def new_endpoint(app, path, **fields):
    svix.application.get_or_create(models.ApplicationIn(name=app, uid=app))
    return svix.endpoint.create(app, models.EndpointIn(url=receiver + path, **fields))


def event_types():
    types = svix.event_type
    schemas = {"1": {"type": "object", "examples": [{"total": 12}]}}
    paid = models.EventTypeIn(name="invoice.paid", description="Paid", schemas=schemas, group_name="Money")
    assert types.create(paid).schemas == schemas
    assert refused(409, types.create, paid).code == "event_type_exists"
    assert types.upsert("invoice.sent", models.EventTypeUpsertIn(description="Sent")).description == "Sent"
    patched = types.patch("invoice.paid", models.EventTypePatch(deprecated=True))
    assert (patched.deprecated, patched.description, patched.group_name) == (True, "Paid", "Money")
    types.upsert("old.one", models.EventTypeUpsertIn(description="Old"))
    types.delete("old.one")
    assert types.get("old.one").archived

    def names(**options):
        rows = every_page(lambda it: types.list(api.EventTypeListOptions(limit=1, iterator=it, **options)))
        return [row.name for row in rows]

    assert names() == ["invoice.paid", "invoice.sent"]
    assert names(include_archived=True) == ["invoice.paid", "invoice.sent", "old.one"]
    types.delete("old.one", api.EventTypeDeleteOptions(expunge=True))
    assert refused(404, types.get, "old.one").code == "not_found"


def applications():
    apps = svix.application
    wanted = models.ApplicationIn(name="Acme", uid="acme.example", metadata={"plan": "gold"}, throttle_rate=9)
    once = api.ApplicationCreateOptions(idempotency_key="first")
    acme = apps.create(wanted, once)
    assert acme.id.startswith("app_") and (acme.metadata, acme.throttle_rate) == ({"plan": "gold"}, 9)
    assert apps.create(wanted, once) == apps.get_or_create(wanted) == acme
    assert apps.get(acme.id) == apps.get("acme.example") == acme
    refused(409, apps.create, wanted)

    patched = apps.patch("acme.example", models.ApplicationPatch(uid="acme.test"))
    assert (patched.name, patched.uid) == ("Acme", "acme.test")
    refused(404, apps.get, "acme.example")
    replaced = apps.upsert("acme.test", models.ApplicationIn(name="Acme Ltd"))
    assert (replaced.id, replaced.metadata, replaced.throttle_rate) == (acme.id, {}, None)
    ids = [acme.id] + [apps.upsert(f"shop{n}", models.ApplicationIn(name="Shop")).id for n in range(4)]

    listed = every_page(lambda it: apps.list(api.ApplicationListOptions(limit=2, iterator=it)))
    assert [app.id for app in listed] == ids
    newest = apps.list(api.ApplicationListOptions(limit=2, order=models.Ordering.DESCENDING))
    assert [app.id for app in newest.data] == [ids[4], ids[3]]
    first = apps.list(api.ApplicationListOptions(limit=2))
    second = apps.list(api.ApplicationListOptions(limit=2, iterator=first.iterator))
    assert apps.list(api.ApplicationListOptions(limit=2, iterator=second.prev_iterator)).data == first.data
    refused(422, apps.list, api.ApplicationListOptions(limit=251))

    apps.delete("shop0")
    refused(404, apps.get, ids[1])
    assert apps.create(models.ApplicationIn(name="Again", uid="shop0")).id != ids[1]


def endpoints():
    them, app = svix.endpoint, "endpoints"
    secret = "whsec_" + b64encode(b"s" * 75).decode()
    one = new_endpoint(
        app, "/one", uid="one", secret=secret, event_types=["invoice.paid"], headers={"X-A": "1"}
    )
    assert one.id.startswith("ep_") and them.get(app, "one") == them.get(app, one.id) == one
    assert them.get_secret(app, "one").key == secret
    refused(409, them.create, app, models.EndpointIn(url=receiver, uid="one"))
    unknown = refused(422, them.create, app, models.EndpointIn(url=receiver, event_types=["not.registered"]))
    assert unknown.detail[0].loc == ["body", "eventTypes"]

    two = them.upsert(
        app, "two", models.EndpointUpsertIn(url=receiver + "/two", channels=["eu"], throttle_rate=5)
    )
    assert (two.uid, two.channels, two.throttle_rate) == ("two", ["eu"], 5)
    patched = them.patch(app, "two", models.EndpointPatch(description="Second", disabled=True))
    assert (patched.description, patched.disabled, patched.channels) == ("Second", True, ["eu"])
    replaced = them.upsert(app, "two", models.EndpointUpsertIn(url=receiver + "/2"))
    assert (replaced.id, replaced.disabled, replaced.channels) == (two.id, False, None)
    listed = every_page(lambda it: them.list(app, api.EndpointListOptions(limit=1, iterator=it)))
    assert [endpoint.id for endpoint in listed] == [two.id, one.id]
    them.delete(app, "two")
    refused(404, them.get, app, two.id)

    assert them.get_headers(app, "one").headers == {"X-A": "1"}
    them.set_headers(app, "one", models.EndpointHeadersIn(headers={"Authorization": "Bearer b", "X-B": "2"}))
    them.patch_headers(
        app, "one", models.EndpointHeadersPatchIn(headers={"X-C": "3"}, delete_headers=["x-b"])
    )
    shown = them.get_headers(app, "one")
    assert (shown.headers, shown.sensitive) == ({"X-C": "3"}, ["Authorization"])
    request = request_for(send(app, {"total": 1}), "/one")
    assert [request[0].get(name) for name in ["authorization", "x-a", "x-b", "x-c"]] == [
        "Bearer b",
        None,
        None,
        "3",
    ]
    assert verifies(secret, request)

    rotated = them.rotate_secret(app, "one", models.EndpointSecretRotateIn()).key
    assert secret != rotated == them.get_secret(app, "one").key
    request = request_for(send(app, {"total": 2}), "/one")
    assert verifies(secret, request) and verifies(rotated, request)
    them.rotate_secret(app, "one", models.EndpointSecretRotateIn(key=secret, grace_period_seconds=0))
    request = request_for(send(app, {"total": 3}), "/one")
    assert verifies(secret, request) and not verifies(rotated, request)

    example = them.send_example(app, "one", models.EventExampleIn(event_type="invoice.paid"))
    assert json.loads(request_for(example, "/one")[1]) == example.payload == {"total": 12}


def messages():
    them, app, content = svix.message, "messages", api.MessageGetOptions(with_content=True)
    everything = new_endpoint(app, "/all")
    new_endpoint(app, "/eu", channels=["eu", "uk"])
    secret = svix.endpoint.get_secret(app, everything.id).key

    first = send(app, {"total": 1, "text": "한글"}, event_id="order.1", channels=["us"])
    assert first.id.startswith("msg_") and first.payload == {}
    assert them.get(app, "order.1", content).payload == {"total": 1, "text": "한글"}
    assert them.get(app, first.id) == first
    refused(409, lambda: send(app, {"total": 2}, event_id="order.1"))
    second, third = send(app, {"total": 2}, channels=["eu"]), send(app, {"total": 3})
    assert json.loads(request_for(first, "/all")[1]) == {"total": 1, "text": "한글"}
    request_for(second, "/eu")

    once = api.MessageCreateOptions(idempotency_key="raw")
    xml = message_in_raw("invoice.sent", "<total>4</total>", "application/xml")
    raw = them.create(app, xml, once)
    assert them.create(app, xml, once).id == raw.id
    request = request_for(raw, "/all")
    assert (request[0]["content-type"], request[1]) == ("application/xml", b"<total>4</total>")
    assert verifies(secret, request)
    assert [it[1]["svix-id"] for it in received if it[0] == "/eu"] == [second.id]

    def ids(**options):
        return [
            row.id
            for row in every_page(
                lambda it: them.list(app, api.MessageListOptions(limit=2, iterator=it, **options))
            )
        ]

    request_for(third, "/all")
    assert sorted(ids()) == sorted([raw.id, third.id, second.id, first.id]) and ids()[0] == raw.id
    assert (ids(channel="eu"), ids(event_types=["invoice.sent"])) == ([second.id], [raw.id])
    assert ids(before=first.timestamp) == ids(after=datetime.now(UTC)) == []

    them.expunge_content(app, "order.1")
    assert them.get(app, first.id, content).payload == {"expired": True}

    refused(404, send, "newcomer", {})
    welcome = send("newcomer", {}, application=models.ApplicationIn(name="New", uid="newcomer"))
    assert svix.application.get("newcomer").name == "New" and them.get("newcomer", welcome.id) == welcome


def attempts():
    them, app, started = svix.message_attempt, "attempts", datetime.now(UTC) - timedelta(seconds=1)
    good, bad = new_endpoint(app, "/good"), new_endpoint(app, "/bad")
    # Svix's schedule takes more than a day to give up, and only our own routes can shorten it.
    path = f"/v1/apps/{svix.application.get(app).id}/webhooks/{bad.id}"
    headers = {"authorization": f"Bearer {token}"}
    httpx.patch(url + path, json={"retry_schedule": [0]}, headers=headers).raise_for_status()
    answers["/bad"] = 500
    first, second = send(app, {"total": 1}, event_id="first"), send(app, {"total": 2})
    eventually(lambda: svix.endpoint.get_stats(app, bad.id).fail == 2)
    eventually(lambda: svix.endpoint.get_stats(app, good.id).success == 2)
    assert svix.endpoint.get_stats(app, good.id, api.EndpointGetStatsOptions(until=started)).success == 0

    def at_bad(**options):
        options = {"limit": 1, "with_content": True, **options}
        return every_page(
            lambda it: them.list_by_endpoint(
                app, bad.id, api.MessageAttemptListByEndpointOptions(iterator=it, **options)
            )
        )

    failures = at_bad(with_msg=True)
    assert len({attempt.id for attempt in failures}) == len(failures) == 4
    assert {(it.status, it.response_status_code, it.response, it.url) for it in failures} == {
        (2, 500, "thanks", bad.url)
    }
    assert {attempt.msg.payload["total"] for attempt in failures} == {1, 2}
    assert (
        len(at_bad(status_code_class=models.StatusCodeClass(500))),
        at_bad(status=models.MessageStatus(0)),
    ) == (4, [])

    assert len(them.list_by_msg(app, "first").data) == 3
    (success,) = them.list_by_msg(app, first.id, api.MessageAttemptListByMsgOptions(endpoint_id=good.id)).data
    assert them.get(app, first.id, success.id).response == "thanks"
    them.expunge_content(app, first.id, success.id)
    assert them.get(app, first.id, success.id).response == ""
    destinations = them.list_attempted_destinations(app, first.id).data
    assert {(it.id, it.status) for it in destinations} == {(good.id, 0), (bad.id, 2)}
    attempted = them.list_attempted_messages(app, bad.id).data
    assert {(it.id, it.status_text) for it in attempted} == {(first.id, "fail"), (second.id, "fail")}

    them.resend(app, first.id, good.id)
    request_for(first, "/good", 2)
    eventually(lambda: [it.trigger_type for it in them.list_by_msg(app, first.id).data].count(1) == 1)

    answers["/bad"] = 200
    assert svix.endpoint.recover(app, bad.id, models.RecoverIn(since=started)).task == "endpoint.recover"
    eventually(lambda: svix.endpoint.get_stats(app, bad.id).success == 2)

    late = new_endpoint(app, "/late")
    them.resend(app, second.id, late.id)
    request_for(second, "/late")


def portal_access():
    def visit(**fields):
        access = svix.authentication.app_portal_access("messages", models.AppPortalAccessIn(**fields))
        assert access.url.endswith(f"/ui/#token={access.token}")
        return Svix(access.token, SvixOptions(server_url=url))

    customer, visitor = visit(expiry=3600), visit(read_only=True)
    made = customer.endpoint.create("messages", models.EndpointIn(url=receiver))
    assert visitor.endpoint.get("messages", made.id) == made
    refused(403, visitor.endpoint.get_secret, "messages", made.id)
    refused(404, customer.endpoint.list, "attempts")
    customer.authentication.logout()
    assert refused(401, customer.endpoint.list, "messages").code == "authentication_failed"


def hosted_only():
    replay = models.ReplayIn(since=datetime.now(UTC))
    assert "/replay" in refused(404, svix.endpoint.replay_missing, "endpoints", "one", replay).detail


for part in [
    svix.health.get,
    event_types,
    applications,
    endpoints,
    messages,
    attempts,
    portal_access,
    hosted_only,
]:
    part()
print("done")
