"""Prints the path and the `Authorization` header that botocore gives to a request that Hookladder has sent.

Standard input is JSON with the request, its service and region, and the access key. For S3 it also has the bucket and
the key that the request should be for.
"""

import json
import sys
from urllib.parse import urlsplit

from botocore.auth import S3SigV4Auth, SigV4Auth
from botocore.awsrequest import AWSRequest
from botocore.credentials import Credentials
from botocore.serialize import create_serializer
from botocore.session import get_session

given = json.load(sys.stdin)
headers, method, path, signer_class = given["headers"], "POST", given["path"], SigV4Auth
if given["service"] == "s3":
    operation = get_session().get_service_model("s3").operation_model("PutObject")
    parameters = {"Bucket": given["bucket"], "Key": given["key"]}
    path = create_serializer("rest-xml").serialize_to_request(parameters, operation)["url_path"]
    method, signer_class = "PUT", S3SigV4Auth

# The HTTP client adds the first two after signing, and botocore works out the others.
left_out = ["accept", "content-length", "authorization", "x-amz-content-sha256"]
request = AWSRequest(
    method,
    f"http://{headers['host']}{path}",
    {name: value for name, value in headers.items() if name not in left_out},
    given["body"].encode(),
)
signer = signer_class(Credentials(given["id"], given["secret"]), given["service"], given["region"])
request.context["timestamp"] = headers["x-amz-date"]
if given["service"] == "s3":
    request.headers["x-amz-content-sha256"] = signer.payload(request)
signature = signer.signature(signer.string_to_sign(request, signer.canonical_request(request)), request)
signer._inject_signature_to_request(request, signature)
print(json.dumps([urlsplit(request.url).path, request.headers["Authorization"]]))
