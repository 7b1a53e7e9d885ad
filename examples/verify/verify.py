"""One function for each profile. Copy the helpers and the one that you need.

`headers` has lower-case names, and `body` is the bytes as received, before any JSON parsing.
"""

import base64
import hashlib
import hmac
import json
import sys
import time
from datetime import datetime

Headers = dict[str, str]


def sign(key: bytes, content: bytes) -> bytes:
    return hmac.new(key, content, hashlib.sha256).digest()


def any_equal(expected: str, candidates: list[str]) -> bool:
    return any(hmac.compare_digest(expected.encode(), candidate.encode()) for candidate in candidates)


def is_recent(seconds: float) -> bool:
    return abs(time.time() - seconds) <= 300


def body_signed(secret: str, header: str, body: bytes) -> bool:
    return any_equal("sha256=" + sign(secret.encode(), body).hex(), [header])


def time_and_body_signed(secret: str, header: str, body: bytes) -> bool:
    stamp, *signatures = header.split(",")
    sent = stamp.removeprefix("t=")
    expected = "v1=" + sign(secret.encode(), f"{sent}.".encode() + body).hex()
    return any_equal(expected, signatures) and is_recent(int(sent))


def standard(secret: str, headers: Headers, body: bytes) -> bool:
    key = base64.b64decode(secret.removeprefix("whsec_") + "==")
    sent = headers["webhook-timestamp"]
    digest = base64.b64encode(sign(key, f"{headers['webhook-id']}.{sent}.".encode() + body)).decode()
    return any_equal(f"v1,{digest}", headers["webhook-signature"].split(" ")) and is_recent(int(sent))


def authn(secret: str, headers: Headers, body: bytes) -> bool:
    sent = headers["authn-webhook-timestamp"]
    content = f"{headers['authn-webhook-id']}.{sent}.".encode() + body
    digest = base64.b64encode(sign(secret.encode(), content)).decode()
    return any_equal(digest, headers["authn-signature"].split(",")[1::2]) and is_recent(int(sent) / 1000)


def whisp3r(secret: str, headers: Headers, body: bytes) -> bool:
    return body_signed(secret, headers["x-whisp3r-signature"], body)


def fabi_sc(secret: str, headers: Headers, body: bytes) -> bool:
    if not body_signed(secret, headers["x-webhook-signature"], body):
        return False
    return is_recent(datetime.strptime(json.loads(body)["timestamp"], "%Y-%m-%dT%H:%M:%S%z").timestamp())


def prism(secret: str, headers: Headers, body: bytes) -> bool:
    return body_signed(secret, headers["x-prism-signature"], body)


def identsphere(secret: str, headers: Headers, body: bytes) -> bool:
    return time_and_body_signed(secret, headers["x-identsphere-signature"], body)


def stripe(secret: str, headers: Headers, body: bytes) -> bool:
    return time_and_body_signed(secret, headers["stripe-signature"], body)


def github(secret: str, headers: Headers, body: bytes) -> bool:
    return body_signed(secret, headers["x-hub-signature-256"], body)


def svix(secret: str, headers: Headers, body: bytes) -> bool:
    renamed = {f"webhook-{name}": headers[f"svix-{name}"] for name in ("id", "timestamp", "signature")}
    return standard(secret, renamed, body)


def svix_webhook(secret: str, headers: Headers, body: bytes) -> bool:
    return standard(secret, headers, body)


def cloudevents(secret: str, headers: Headers, body: bytes) -> bool:
    return standard(secret, headers, body)


# python verify.py PROFILE SECRET < request.json, where the request has `headers` and `body`
if __name__ == "__main__":
    request = json.load(sys.stdin)
    verify = globals()[sys.argv[1].replace("-", "_")]
    print("accepted" if verify(sys.argv[2], request["headers"], request["body"].encode()) else "refused")
