"""Breaks one thing after another in the Compose deployment, and follows the runbook of the alert that fires."""

import json
import re
import urllib.parse

from machine import WORK, shell, until
from traffic import call

COMPOSE = "docker compose --file deploy/compose.yaml"


def shorten_the_waits():
    """Only in the test's copies of the files. alerts.test.yaml tests the real times."""
    for name, pattern, shorter in [("alerts", r"for: \d+m", "for: 4s"), ("prometheus", "15s", "2s")]:
        path = WORK / f"deploy/prometheus/{name}.yaml"
        path.write_text(re.sub(pattern, shorter, path.read_text()))


def query(expression):
    answer = call(f"http://127.0.0.1:9090/api/v1/query?{urllib.parse.urlencode({'query': expression})}")
    return answer and answer["data"]["result"]


def is_firing(name, labels=""):
    return query(f'ALERTS{{alertstate="firing", alertname="Hookladder{name}", {labels}}}')


def check_receiver(load):
    load.receiver.status = 500
    until("the alert for a receiver", lambda: is_firing("MostAttemptsFail"))
    until("the webhook to be named", lambda: load.receiver.url in shell("hookladder stats --failing"))
    load.receiver.status = 200
    load.flows()
    until("that alert to end", lambda: not is_firing("MostAttemptsFail"))
    print("A failing receiver fires HookladderMostAttemptsFail.")


def check_service(load, service, alert, labels, cause):
    assert not is_firing(alert, labels)
    shell(f"{COMPOSE} stop {service}")
    until(f"the alert for {service}", lambda: is_firing(alert, labels))
    if service == "postgres":
        load.flows()
    assert re.search(f"(?m)^FAIL.*{cause}", found := shell("hookladder doctor", check=False)), found
    shell(f"{COMPOSE} start {service}")
    load.flows()
    until(f"the alert for {service} to end", lambda: not is_firing(alert, labels))
    print(f"Stopping {service} fires Hookladder{alert}, and starting it ends that.")


def check_alerts(load):
    check_receiver(load)
    check_service(load, "postgres", "HistoryBehind", "", "postgresql")
    check_service(load, "redis", "ServiceUnreachable", 'service="redis"', "redis")
    check_service(load, "rabbitmq", "ServiceUnreachable", 'service="rabbitmq"', "rabbitmq")


def check_dashboard():
    panels = json.loads((WORK / "deploy/grafana/dashboard.json").read_text())["panels"]
    expressions = [target["expr"] for panel in panels for target in panel.get("targets", [])]
    for text in expressions:
        filled = (
            text.replace("$job", "hookladder").replace("$__rate_interval", "1m").replace("$__range", "10m")
        )
        until(
            filled, lambda filled=filled: any(series["value"][1] != "NaN" for series in query(filled) or [])
        )
    print(f"All {len(expressions)} queries of the Grafana dashboard return data.")
