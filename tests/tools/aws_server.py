"""`moto`'s SQS, EventBridge, S3, STS and IAM on loopback. It checks each request's signature and its sender's policies.

The tests steer it by POSTing JSON to the routes under /_test/, which are the functions in ROUTES.
"""

import io
import json
import logging
import os
import sys
import threading
from urllib.parse import parse_qsl

os.environ["AWS_EC2_METADATA_DISABLED"] = "true"
sys.path.append("examples/verify")

import boto3
import stored
from moto import settings
from moto.moto_server.werkzeug_app import DomainDispatcherApplication, create_backend_app
from standardwebhooks import Webhook
from werkzeug.serving import make_server
from werkzeug.wrappers import Request, Response

REGION = "eu-west-1"
EVERYTHING = {"Version": "2012-10-17", "Statement": [{"Effect": "Allow", "Action": "*", "Resource": "*"}]}

moto = DomainDispatcherApplication(create_backend_app)
# moto's queues and its making of clients are not safe for threads.
moto_lock, clients_lock = threading.Lock(), threading.Lock()
clients, admin_key = {}, {"AccessKeyId": "unchecked", "SecretAccessKey": "unchecked"}
# What Hookladder has sent, and whether it gets its answers.
requests, may_answer = [], threading.Event()


def client(service):
    with clients_lock:
        if service not in clients:
            clients[service] = boto3.client(
                service,
                endpoint_url=url,
                region_name=REGION,
                aws_access_key_id=admin_key["AccessKeyId"],
                aws_secret_access_key=admin_key["SecretAccessKey"],
            )
        return clients[service]


def call(service, action, parameters):
    return getattr(client(service), action)(**parameters)


def create_user(name, policy=EVERYTHING):
    arn = client("iam").create_user(UserName=name)["User"]["Arn"]
    client("iam").put_user_policy(UserName=name, PolicyName="own", PolicyDocument=json.dumps(policy))
    return {"Arn": arn, **client("iam").create_access_key(UserName=name)["AccessKey"]}


def verified(secret, headers, body, **more):
    Webhook(secret).verify(body, headers, json_parse=False)
    assert stored.is_genuine(secret, headers, body) and not stored.is_genuine(secret, headers, body + b" ")
    return {"headers": headers, "body": body.decode(), **more}


def take_messages(queue):
    sqs = client("sqs")
    while messages := sqs.receive_message(
        QueueUrl=queue, MessageAttributeNames=["All"], AttributeNames=["All"], MaxNumberOfMessages=10
    ).get("Messages"):
        for message in messages:
            sqs.delete_message(QueueUrl=queue, ReceiptHandle=message["ReceiptHandle"])
            yield message


def read_queue(queue, secret):
    return [
        verified(
            secret,
            *stored.from_sqs(message),
            group=message["Attributes"].get("MessageGroupId"),
            attributes=len(message["MessageAttributes"]),
        )
        for message in take_messages(queue)
    ]


def read_bus(queue, secret):
    """`queue` is the target of a rule on the bus."""
    events = [json.loads(message["Body"]) for message in take_messages(queue)]
    return [verified(secret, *stored.from_eventbridge(event), type=event["detail-type"]) for event in events]


def read_bucket(bucket, secret):
    s3 = client("s3")
    keys = [item["Key"] for item in s3.list_objects_v2(Bucket=bucket).get("Contents", [])]
    return [verified(secret, *stored.from_s3(s3.get_object(Bucket=bucket, Key=key)), key=key) for key in keys]


def hold_answers(hold):
    """While this holds, Hookladder's requests take effect but get no answer."""
    may_answer.clear() if hold else may_answer.set()


def list_requests():
    return requests


ROUTES = {
    route.__name__: route
    for route in [call, create_user, read_queue, read_bus, read_bucket, hold_answers, list_requests]
}


@Request.application
def application(request):
    if request.path.startswith("/_test/"):
        result = ROUTES[request.path.removeprefix("/_test/")](**json.loads(request.get_data()))
        return Response(json.dumps({"result": result}, default=str), mimetype="application/json")
    body = request.get_data()
    with moto_lock:
        response = Response.from_app(moto, {**request.environ, "wsgi.input": io.BytesIO(body)}, buffered=True)
    if request.user_agent.string.startswith("Hookladder/"):
        is_form = request.mimetype == "application/x-www-form-urlencoded"
        form = dict(parse_qsl(body.decode())) if is_form else {}
        action = form.get("Action") or request.headers.get("X-Amz-Target", "PutObject").split(".")[-1]
        key = request.headers.get("Authorization", "").partition("Credential=")[2].split("/")[0]
        token = request.headers.get("X-Amz-Security-Token")
        requests.append({"action": action, "form": form, "key": key, "token": token})
        may_answer.wait(120)
    return response


logging.getLogger("werkzeug").setLevel(logging.ERROR)
server = make_server("127.0.0.1", 0, application, threaded=True)
url = f"http://127.0.0.1:{server.server_port}"
threading.Thread(target=server.serve_forever).start()
may_answer.set()
admin_key = create_user("admin")
clients.clear()
settings.INITIAL_NO_AUTH_ACTION_COUNT = 0
print(f"{url} listening", flush=True)
