"""Checks a request with its format's official library. Prints `accepted` or `refused`.

Arguments: the profile and the secret. Standard input: JSON with `headers` and `body`.
"""

import json
import sys

profile, secret = sys.argv[1:]
request = json.load(sys.stdin)
headers, body = request["headers"], request["body"].encode()

if profile == "standard":
    from standardwebhooks import Webhook, WebhookVerificationError

    try:
        Webhook(secret).verify(body, headers)
        print("accepted")
    except WebhookVerificationError:
        print("refused")
elif profile == "svix":
    import svix

    try:
        svix.Webhook(secret).verify(body, headers)
        print("accepted")
    except svix.WebhookVerificationError:
        print("refused")
else:
    import stripe

    try:
        stripe.Webhook.construct_event(body, headers["stripe-signature"], secret)
        print("accepted")
    except stripe.SignatureVerificationError:
        print("refused")
