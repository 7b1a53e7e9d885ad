"""Prints the name of each span that it gets by OTLP over gRPC and TLS: grpc_collector.py PORT CERTIFICATE KEY"""

import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import grpc
from opentelemetry.proto.collector.trace.v1 import trace_service_pb2, trace_service_pb2_grpc


class Collector(trace_service_pb2_grpc.TraceServiceServicer):
    def Export(self, request, context):
        for resource in request.resource_spans:
            for scope in resource.scope_spans:
                print(*(f"span {span.name}" for span in scope.spans), flush=True)
        return trace_service_pb2.ExportTraceServiceResponse()


port, certificate, key = sys.argv[1:]
server = grpc.server(ThreadPoolExecutor(1))
trace_service_pb2_grpc.add_TraceServiceServicer_to_server(Collector(), server)
credentials = grpc.ssl_server_credentials([(Path(key).read_bytes(), Path(certificate).read_bytes())])
server.add_secure_port(f"127.0.0.1:{port}", credentials)
server.start()
print("listening", flush=True)
server.wait_for_termination()
