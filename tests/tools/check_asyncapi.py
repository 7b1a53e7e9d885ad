"""Checks the AsyncAPI document against its specification, and the dead letter on standard input against it."""

import json
import sys
from pathlib import Path

import jsonschema
import yaml

SPECIFICATION = "target/test-tools/node/node_modules/@asyncapi/specs/schemas/3.0.0-without-$id.json"

document = yaml.safe_load(Path("docs/asyncapi.yaml").read_text())
jsonschema.Draft7Validator(json.loads(Path(SPECIFICATION).read_text())).validate(document)
schema = {"components": document["components"], "allOf": [{"$ref": "#/components/schemas/DeadLetter"}]}
jsonschema.Draft7Validator(schema).validate(json.load(sys.stdin))
