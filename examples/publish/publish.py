"""Publishes one event over AMQP, with a confirm.

pip install pika
echo '{"type": "user.created", "id": "signup-7", "data": {"id": 7}}' | python publish.py acme
"""

import os
import sys
import uuid

import pika


def publish(url: str, namespace: str, app_id: str, event: bytes) -> None:
    """Returns once the broker has the event on disk, and raises otherwise."""
    with pika.BlockingConnection(pika.URLParameters(url)) as connection:
        channel = connection.channel()
        channel.confirm_delivery()
        channel.basic_publish(
            exchange=f"{namespace}.events",
            routing_key=app_id,
            body=event,
            # It is persistent, and `message_id` is the id of an event that has none.
            properties=pika.BasicProperties(delivery_mode=2, message_id=str(uuid.uuid4())),
            mandatory=True,  # otherwise a message that reaches no queue is confirmed too
        )


if __name__ == "__main__":
    publish(
        os.environ["HOOKLADDER_AMQP_URL"],
        os.environ.get("HOOKLADDER_NAMESPACE", "hookladder"),
        sys.argv[1],
        sys.stdin.buffer.read(),
    )
