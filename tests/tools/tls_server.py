"""Answers every POST with 200 over OpenSSL's TLS: tls_server.py PORT CERTIFICATE KEY [TLS_1_2_CIPHERS]"""

import ssl
import sys
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer


class Handler(BaseHTTPRequestHandler):
    def do_POST(self):
        self.rfile.read(int(self.headers["Content-Length"]))
        self.send_response(200)
        self.end_headers()


port, certificate, key, *ciphers = sys.argv[1:]
context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
context.load_cert_chain(certificate, key)
if ciphers:
    context.maximum_version = ssl.TLSVersion.TLSv1_2
    context.set_ciphers(ciphers[0])
server = ThreadingHTTPServer(("127.0.0.1", int(port)), Handler)
server.socket = context.wrap_socket(server.socket, server_side=True)
print("listening", flush=True)
server.serve_forever()
