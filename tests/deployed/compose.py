"""Runs the Compose file under podman, by the manual's commands."""

import json
import os
import re
import shlex

import monitoring
from machine import (
    BINARY,
    HOST,
    WORK,
    build_image,
    commands_in,
    derive_image,
    import_image,
    set_up,
    shell,
    start,
    until,
)
from traffic import Load, api, follow_the_production_guide

# Not every machine lets podman raise its limits, as it does by default.
PODMAN = """
[containers]
default_ulimits = ["nofile=4096:4096", "nproc=4096:4096"]
log_driver = "k8s-file"
[network]
network_backend = "netavark"
[engine]
cgroup_manager = "cgroupfs"
events_logger = "file"
runtime = "runc"
"""

# Each does what the Compose file relies on in the real image. Debian has no Grafana.
STAND_INS = {
    "rabbitmq": "HOME=/var/lib/rabbitmq exec /usr/lib/rabbitmq/bin/rabbitmq-server",
    "redis": 'cd /data && exec "$@"',
    "postgres": """
        PATH=$(echo /usr/lib/postgresql/*/bin):$PATH data=/var/lib/postgresql/data
        as_user="setpriv --reuid postgres --regid postgres --clear-groups"
        if [ ! -e $data/PG_VERSION ]; then
          chown postgres $data && echo "$POSTGRES_PASSWORD" >/tmp/password
          $as_user initdb --username "$POSTGRES_USER" --pwfile /tmp/password $data
          echo "CREATE DATABASE $POSTGRES_USER" | $as_user postgres --single -D $data postgres
          echo "host all all all scram-sha-256" >>$data/pg_hba.conf
        fi
        exec $as_user postgres -D $data -h '*' -k ''
    """,
    "prometheus": "exec prometheus --config.file /etc/prometheus/prometheus.yml --storage.tsdb.path /prometheus",
    "grafana": "trap exit TERM; sleep infinity & wait",
}


def start_podman():
    (WORK / "containers.conf").write_text(PODMAN)
    os.environ.update(CONTAINERS_CONF=str(WORK / "containers.conf"), DOCKER_HOST="unix:///run/podman.sock")
    (WORK / "bin/docker").write_text('#!/bin/sh\n[ "$1" = compose ] && shift && exec docker-compose "$@"\n')
    (WORK / "bin/docker").chmod(0o755)
    shell("podman info")
    start("podman", "podman system service --time 0 unix:///run/podman.sock")


def make_images():
    import_image("servers")
    for image in re.findall(r"image: (\S+)", (WORK / "deploy/compose.yaml").read_text()):
        name = image.split("/")[-1].split(":")[0]
        entrypoint = shlex.quote(json.dumps(["sh", "-c", STAND_INS[name], name]))
        signal = "SIGINT" if name == "postgres" else "SIGTERM"
        derive_image(
            "servers",
            f"docker.io/{'' if '/' in image else 'library/'}{image}",
            f"--entrypoint {entrypoint} --stop-signal {signal}",
        )
    build_image(f"{WORK}/deploy/Dockerfile", BINARY, "docker.io/library/hookladder-hookladder")


def main():
    set_up()
    start_podman()
    make_images()
    monitoring.shorten_the_waits()
    make_secrets, start_up, connect = commands_in("guides/go-to-production.md", "Start it with Compose")
    shell(f"{make_secrets}echo HOOKLADDER_ALLOW_NETWORKS={HOST}/32 >>deploy/.env\n{start_up}")
    os.environ.update(line.split("=", 1) for line in shell(f"{connect}env | grep ^HOOKLADDER_").splitlines())
    follow_the_production_guide()

    shell("docker compose --file deploy/compose.yaml down")
    shell(start_up)
    until("the event to be found in history", lambda: (api("/events?ref=7") or {}).get("events"))
    assert api("/deliveries?app=smoke-test")["deliveries"][0]["status"] == "succeeded"
    print("An event is delivered, and is in history after everything has been restarted.")

    until("Hookladder to take changes", lambda: "FAIL" not in shell("hookladder doctor", check=False))
    load = Load()
    monitoring.check_alerts(load)
    monitoring.check_dashboard()
    load.stop()


main()
