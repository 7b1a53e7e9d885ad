"""Reads and verifies what Hookladder has delivered to SQS, EventBridge or S3, in the `standard` profile."""

import hmac
import json
from datetime import UTC, datetime
from typing import Any

from standardwebhooks import Webhook

Headers = dict[str, str]


def from_sqs(message: dict[str, Any]) -> tuple[Headers, bytes]:
    """`message` is from boto3's `receive_message`, called with `MessageAttributeNames=["All"]`."""
    headers = {name: attribute["StringValue"] for name, attribute in message["MessageAttributes"].items()}
    headers.update(json.loads(headers.pop("more-headers", "{}")))
    return headers, message["Body"].encode()


def from_eventbridge(event: dict[str, Any]) -> tuple[Headers, bytes]:
    """`event` is what a rule hands to its target."""
    return event["detail"]["headers"], event["detail"]["body"].encode()


def from_s3(response: dict[str, Any]) -> tuple[Headers, bytes]:
    """`response` is from boto3's `get_object`."""
    return {"content-type": response["ContentType"], **response["Metadata"]}, response["Body"].read()


def is_genuine(secret: str, headers: Headers, body: bytes) -> bool:
    """The library's own `verify` refuses whatever is over five minutes old, so this signs again and compares."""
    signed_at = datetime.fromtimestamp(int(headers["webhook-timestamp"]), UTC)
    expected = Webhook(secret).sign(headers["webhook-id"], signed_at, body).encode()
    return any(
        hmac.compare_digest(expected, given.encode()) for given in headers["webhook-signature"].split()
    )
