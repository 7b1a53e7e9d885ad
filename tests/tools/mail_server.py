"""An SMTP server that prints each e-mail as a line of JSON, and turns the first one away for now.

With a certificate and its key as arguments, it demands STARTTLS and the password `p@ss`.
"""

import asyncio
import email
import email.policy
import json
import ssl
import sys

from aiosmtpd.smtp import SMTP, AuthResult


class Handler:
    has_refused = False

    async def handle_DATA(self, _server, session, envelope):
        if not self.has_refused:
            self.has_refused = True
            return "451 Try again later"
        message = email.message_from_bytes(envelope.content, policy=email.policy.default)
        headers = {name.lower(): str(value) for name, value in message.items()}
        mail = {
            "to": envelope.rcpt_tos,
            "headers": headers,
            "text": message.get_content(),
            "tls": bool(session.ssl),
        }
        print(json.dumps(mail), flush=True)
        return "250 Taken"


async def main(files):
    handler, options = Handler(), {}
    if files:
        context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
        context.load_cert_chain(*files)
        options = {
            "tls_context": context,
            "require_starttls": True,
            "auth_required": True,
            "authenticator": lambda *given: AuthResult(success=given[-1].password == b"p@ss", handled=False),
        }
    server = await asyncio.get_running_loop().create_server(
        lambda: SMTP(handler, hostname="test", **options), "127.0.0.1", 0
    )
    print(f"127.0.0.1:{server.sockets[0].getsockname()[1]} listening", flush=True)
    await server.serve_forever()


asyncio.run(main(sys.argv[1:]))
