"""Publishes a message that has Latin-1 text in one place: EXCHANGE KEY PLACE BODY."""

import os
import sys

import pika

LATIN_1 = "café".encode("latin-1")

exchange, key, place, body = sys.argv[1:]
properties = pika.BasicProperties(
    delivery_mode=2,
    content_type="application/json",
    message_id=LATIN_1 if place == "message_id" else None,
    headers={LATIN_1: "x"} if place == "header" else {"plain": "x"},
)
with pika.BlockingConnection(pika.URLParameters(os.environ["HOOKLADDER_AMQP_URL"])) as connection:
    channel = connection.channel()
    channel.confirm_delivery()
    channel.basic_publish(exchange, LATIN_1 if place == "key" else key, body, properties, mandatory=True)
