"""Lints and renders the chart with the values on standard input, validates the result, and prints it."""

import json
import shutil
import subprocess
import sys

import kubernetes_validate
import operator_fields
import yaml

CHART = "deploy/helm/hookladder"


def render_with_program(program, values):
    def helm(*arguments):
        command = [program, *arguments, "--values=-", "--namespace=prod", "--kube-version=v1.30.0"]
        done = subprocess.run(command, input=values, text=True, capture_output=True, check=False)
        assert done.returncode == 0, done.stdout + done.stderr
        return done.stdout

    helm("lint", "--strict", CHART)
    return [helm("template", "hooks", CHART)]


def render_with_library(values):
    import helm_python as helm

    report = helm.lint(CHART, values, strict=True, kube_version="v1.30.0")
    assert not report["errors"], report
    with helm.Chart.load(CHART) as chart:
        chart.validate_schema(values)
        rendered = chart.render(values, name="hooks", namespace="prod")
    return [text for name, text in rendered.items() if name.endswith(".yaml")]


values = sys.stdin.read()
program = shutil.which("helm") or shutil.which("target/test-tools/conda/bin/helm")
manifests = (
    render_with_program(program, values) if program else render_with_library(yaml.safe_load(values) or {})
)
objects = [found for text in manifests for found in yaml.safe_load_all(text) if found]
for found in objects:
    # Kubernetes itself has no schema for an operator's objects.
    if (found["apiVersion"], found["kind"]) in operator_fields.SPECS:
        operator_fields.validate(found)
    else:
        for version in ("1.30", "1.37"):
            kubernetes_validate.validate(found, version, strict=True)
json.dump(objects, sys.stdout)
