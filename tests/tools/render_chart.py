"""Lints and renders the chart with the values on standard input, validates the result, and prints it."""

import json
import sys

import helm_python as helm
import kubernetes_validate
import yaml

CHART = "deploy/helm/hookladder"
# Kubernetes itself has no schema for these.
OPERATORS = ("keda.sh/", "monitoring.coreos.com/")

values = yaml.safe_load(sys.stdin) or {}
report = helm.lint(CHART, values, strict=True, kube_version="v1.30.0")
assert not report["errors"], report
with helm.Chart.load(CHART) as chart:
    chart.validate_schema(values)
    rendered = chart.render(values, name="hooks", namespace="prod")
manifests = [text for name, text in rendered.items() if name.endswith(".yaml")]
objects = [found for text in manifests for found in yaml.safe_load_all(text) if found]
for found in objects:
    for version in ("1.30", "1.37"):
        if not found["apiVersion"].startswith(OPERATORS):
            kubernetes_validate.validate(found, version, strict=True)
json.dump(objects, sys.stdout)
