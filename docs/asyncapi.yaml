asyncapi: 3.0.0
info:
  title: Hookladder over AMQP
  version: "1"
  description: What Hookladder takes from RabbitMQ and what it publishes there. Names begin with the namespace, `hookladder` by default.
defaultContentType: application/json

channels:
  events:
    address: "{app}"
    parameters:
      app: {description: The app's id is the routing key.}
    messages:
      event: {$ref: "#/components/messages/event"}
    bindings:
      amqp:
        is: routingKey
        exchange: {name: hookladder.events, type: topic, durable: true}
  deadLetters:
    address: "{app}.{reason}"
    parameters:
      app: {description: "The app's id, or `_unknown`."}
      reason: {description: The dead letter's reason.}
    messages:
      deadLetter: {$ref: "#/components/messages/deadLetter"}
    bindings:
      amqp:
        is: routingKey
        exchange: {name: hookladder.dead, type: topic, durable: true}

operations:
  takeEvent:
    action: receive
    channel: {$ref: "#/channels/events"}
    description: Publish persistent and mandatory, and wait for the confirm.
    bindings:
      amqp: {deliveryMode: 2}
  announceDeadLetter:
    action: send
    channel: {$ref: "#/channels/deadLetters"}
    description: Bind a queue of your own to hear of them. One may arrive twice.

components:
  messages:
    event:
      description: The body may be compressed with gzip.
      headers:
        type: object
        properties:
          traceparent: {type: string, description: A W3C trace context that continues to the receiver.}
      payload: {$ref: "#/components/schemas/Event"}
    deadLetter:
      description: An original over 8 MiB is the body itself, and this JSON is then in the header `hookladder-dead-letter`.
      payload: {$ref: "#/components/schemas/DeadLetter"}
  schemas:
    Event:
      type: object
      required: [type, data]
      properties:
        type: {type: string, maxLength: 255, pattern: '^[A-Za-z0-9_-]+(([./:]|::)[A-Za-z0-9_-]+)*$'}
        data: {description: Any JSON. Receivers get it as it is spelled.}
        id:
          type: [string, integer]
          pattern: "^[A-Za-z0-9_:-]{1,128}$"
          description: The idempotency key within the app. Without it, the message id is used, or one is assigned.
        occurred_at: {type: [string, number], description: RFC 3339 or Unix seconds.}
        attributes: {type: object, additionalProperties: {type: string}}
        channels:
          type: array
          maxItems: 10
          items: {type: string, pattern: "^[A-Za-z0-9_.:+@-]{1,256}$"}
          description: A webhook that lists channels gets only the events that are in one of them.
        alias: {type: string, description: A second name that a search finds.}
        data_content_type: {type: string, description: For a payload that is not JSON. `data` is then a string.}
        ordering_key:
          type: [string, number]
          maxLength: 256
          description: Up to 256 bytes. An ordered webhook gets the events with one key in the order in which one channel published them. Events without a key share one.
    DeadLetter:
      type: object
      required: [id, app_id, webhook_id, delivery_id, event_id, event_type, reason, error, failed_at]
      properties:
        id: {type: string}
        app_id: {type: string}
        webhook_id: {type: [string, "null"]}
        delivery_id: {type: [string, "null"]}
        event_id: {type: [string, "null"]}
        event_type: {type: [string, "null"]}
        reason:
          enum: [retries_exhausted, rejected, webhook_disabled, blocked_address, waited_too_long, invalid_event, unknown_app, unknown_webhook, skipped, template_failed, id_conflict]
        error: {type: string}
        failed_at: {type: integer, description: Unix seconds.}
        event: {$ref: "#/components/schemas/Event"}
        original_base64: {type: string, description: "The bytes published, of an event that was invalid or had no app."}
