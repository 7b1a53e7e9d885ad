"""The fields that the chart may use in objects for KEDA and the Prometheus operator.

Each is in KEDA's manual (2.17) or in the operator's resource definitions (0.76 for rules, 0.87 for monitors).
Those allow many more. Before the chart uses another, look it up there and add it here.
"""

import jsonschema


def fields(required, optional=None):
    """The schema of an object that has no fields but these."""
    properties = required | (optional or {})
    return {
        "type": "object",
        "properties": properties,
        "required": [*required],
        "additionalProperties": False,
    }


def list_of(item):
    return {"type": "array", "items": item, "minItems": 1}


def one_of(*values):
    return {"enum": [*values]}


TEXT = {"type": "string", "minLength": 1}
COUNT = {"type": "integer", "minimum": 0}
LABELS = {"type": "object", "additionalProperties": {"type": "string"}}
DURATION = {"type": "string", "pattern": r"^(\d+h)?(\d+m)?(\d+s)?$"}
REFERENCE = fields({"name": TEXT})

RABBITMQ_PARAMETER = one_of("host", "vhostName", "username", "password", "tls", "ca", "cert", "key")
# Every value in a trigger's metadata is a string, even a number. Over AMQP, QueueLength is the only mode.
RABBITMQ_METADATA = fields(
    {
        "protocol": one_of("amqp"),
        "mode": one_of("QueueLength"),
        "queueName": TEXT,
        "value": {"type": "string", "pattern": r"^\d+$"},
    }
)
TRIGGER = fields({"type": one_of("rabbitmq"), "metadata": RABBITMQ_METADATA, "authenticationRef": REFERENCE})
ENDPOINT = fields({"port": TEXT}, {"interval": DURATION, "honorLabels": {"type": "boolean"}})
ALERT = fields({"alert": TEXT, "expr": TEXT}, {"for": DURATION, "labels": LABELS, "annotations": LABELS})

SPECS = {
    ("keda.sh/v1alpha1", "TriggerAuthentication"): fields(
        {"secretTargetRef": list_of(fields({"parameter": RABBITMQ_PARAMETER, "name": TEXT, "key": TEXT}))}
    ),
    ("keda.sh/v1alpha1", "ScaledObject"): fields(
        {"scaleTargetRef": REFERENCE, "triggers": list_of(TRIGGER)},
        {"minReplicaCount": COUNT, "maxReplicaCount": COUNT},
    ),
    ("monitoring.coreos.com/v1", "ServiceMonitor"): fields(
        {"selector": fields({"matchLabels": LABELS}), "endpoints": list_of(ENDPOINT)}
    ),
    ("monitoring.coreos.com/v1", "PrometheusRule"): fields(
        {"groups": list_of(fields({"name": TEXT, "rules": list_of(ALERT)}))}
    ),
}


def validate(found):
    jsonschema.validate(found["spec"], SPECS[found["apiVersion"], found["kind"]])
