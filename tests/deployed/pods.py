"""Runs the chart's pods under load. argv[1] is a folder with the released binary and its deploy.tar."""

import base64
import json
import os
import re
import sys

from cluster import load_image, start_cluster
from machine import BINARY, HOST, WORK, build_image, commands_in, set_up, shell, start, until
from traffic import Load, api, follow_the_production_guide

ROLES = ["api", "dispatcher", "retrier"]

# The node is small, and the receiver is on a private network.
VALUES = {
    "image": {"repository": "localhost/hookladder", "tag": "new"},
    "settings": {"allow_networks": f"{HOST}/32"},
    "roles": {role: {"resources": {"requests": {"cpu": "10m"}}} for role in ROLES},
}


def start_services():
    """Returns their URLs, as pods reach them. The node that `dev` runs beside them has a namespace of its own."""
    log = start(
        "services", "hookladder dev --namespace unused --listen 127.0.0.1:0 --metrics-listen 127.0.0.1:0"
    )
    until("the services", lambda: "Admin token" in log.read_text())
    urls = {}
    for name, scheme in [("AMQP_URL", "amqp"), ("REDIS_URL", "redis"), ("DATABASE_URL", "postgres")]:
        found = re.search(rf"{scheme}://\S+:(\d+)\S*", log.read_text())
        start(
            scheme,
            f"socat TCP-LISTEN:{found[1]},bind={HOST},fork,nodelay,backlog=128 TCP:127.0.0.1:{found[1]},nodelay",
        )
        urls[name] = found[0].replace("127.0.0.1", HOST)
    until(
        "the way to PostgreSQL",
        lambda: "CREATE" in shell(f"psql {urls['DATABASE_URL']} -c 'CREATE DATABASE pods'", check=False),
    )
    return urls | {"DATABASE_URL": urls["DATABASE_URL"].removesuffix("hookladder") + "pods"}


def pods(role):
    return json.loads(shell(f"kubectl get pods --selector app.kubernetes.io/component={role} --output json"))[
        "items"
    ]


def settle():
    """Waits until every Deployment has just the pods that it should, and checks that none has crashed."""
    for role in ROLES:
        shell(
            f"kubectl rollout status deployment/hookladder-{role} --timeout 120s || ! kubectl describe pods"
        )
        until(
            "old pods to end",
            lambda role=role: not any("deletionTimestamp" in pod["metadata"] for pod in pods(role)),
        )
        assert all(pod["status"]["containerStatuses"][0]["restartCount"] == 0 for pod in pods(role))


def connect():
    address = shell("kubectl get service hookladder --output jsonpath={.spec.clusterIP}")
    token = base64.b64decode(
        shell("kubectl get secret hookladder --output jsonpath={.data.admin-token}")
    ).decode()
    os.environ.update(HOOKLADDER_URL=f"http://{address}:8470", HOOKLADDER_TOKEN=token)
    until("the Service", lambda: api("/me"))


def upgrade(options=""):
    shell(f"helm upgrade hookladder deploy/helm/hookladder --values my-values.yaml {options}")


def delivered_events():
    """Their ids, as PostgreSQL has them."""
    ids, cursor = [], ""
    while True:
        page = api(f"/deliveries?app=shop&status=succeeded&limit=250{cursor}")
        ids += [delivery["event_id"] for delivery in page["deliveries"]]
        if not page["next_cursor"]:
            return ids
        cursor = f"&cursor={page['next_cursor']}"


def main(released):
    set_up()
    shell(f"mkdir released; tar --extract --file {released}/deploy.tar --directory released")
    start_cluster()
    urls = start_services()
    for dockerfile, binary, tag in [
        ("released/deploy", f"{released}/hookladder", "released"),
        ("deploy", BINARY, "new"),
    ]:
        build_image(f"{WORK}/{dockerfile}/Dockerfile", binary, f"localhost/hookladder:{tag}")
        load_image(f"localhost/hookladder:{tag}")
    (WORK / "my-values.yaml").write_text(json.dumps(VALUES))
    _push_image, make_secret, _write_values, install, _connect = commands_in(
        "guides/go-to-production.md", "Start it on Kubernetes"
    )
    shell(make_secret, **urls)
    shell(
        "helm install hookladder released/deploy/helm/hookladder --values my-values.yaml --set image.tag=released"
    )
    settle()
    connect()
    load = Load()
    load.flows()

    def survive(what, action):
        action()
        settle()
        load.flows()
        print(f"Events flow after {what}.")

    steps = [
        block
        for block in commands_in("guides/upgrade-and-roll-back.md", "Upgrading")
        if re.match("kubectl|helm", block)
    ]
    survive("the upgrade", lambda: shell("".join(steps)))
    assert {pod["spec"]["containers"][0]["image"] for role in ROLES for pod in pods(role)} == {
        "localhost/hookladder:new"
    }
    (WORK / "my-values.yaml").write_text(
        json.dumps(VALUES | {"secrets": {"database_url": {"key": "database-url"}}})
    )
    survive("a rolling restart that adds the database", upgrade)
    # Until now, some dispatchers had no database.
    before_history = len(load.accepted)
    for count in [1, 3, 1]:
        survive(
            f"scaling to {count}", lambda count=count: upgrade(f"--set roles.dispatcher.replicas={count}")
        )
        assert len(pods("dispatcher")) == count
    survive(
        "deleting the only dispatcher",
        lambda: shell("kubectl delete pods --selector app.kubernetes.io/component=dispatcher"),
    )
    assert load.stop() == 0 and load.refused == 0
    until(
        "history to list every event", lambda: set(load.accepted[before_history:]) <= set(delivered_events())
    )
    assert api("/usage?app=shop")["usage"][0]["succeeded"] == len(delivered_events())

    shell("helm uninstall hookladder --wait --cascade foreground")
    shell(install)
    settle()
    connect()
    follow_the_production_guide()
    print("The chart's pods lose nothing and repeat nothing.")


main(sys.argv[1])
