"""Prints the spans of one OTLP request, each as a line of JSON."""

import json
import sys

from opentelemetry.proto.collector.trace.v1.trace_service_pb2 import ExportTraceServiceRequest

for resource in ExportTraceServiceRequest.FromString(sys.stdin.buffer.read()).resource_spans:
    for span in (span for scope in resource.scope_spans for span in scope.spans):
        pairs = [*resource.resource.attributes, *span.attributes]
        fields = {pair.key: pair.value.string_value or pair.value.int_value for pair in pairs}
        ids = {"trace": span.trace_id.hex(), "id": span.span_id.hex(), "parent": span.parent_span_id.hex()}
        print(json.dumps({"name": span.name, "failed": span.status.code == 2, **ids, **fields}))
