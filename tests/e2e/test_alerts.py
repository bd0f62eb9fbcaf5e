"""The chart's alerts and its dashboard, under the real promtool."""

import base64
import contextlib
import json
import os
import re
import shutil
import subprocess

import httpx
import pytest
import yaml
from metered import Metered

from lab import eventually
from lab.gate import BINARY, ROOT
from lab.helm import CHART, find, render
from lab.release import Release

CASES = ROOT / "tests/alerts.yaml"


def promtool(*arguments):
    tool = shutil.which("promtool", path=f"{ROOT}/target/bin:{os.environ['PATH']}")
    done = subprocess.run([tool, *arguments], capture_output=True, text=True, timeout=100)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def alerts(*flags):
    rule = find(render("--set=prometheusRule.enabled=true", *flags), "PrometheusRule")
    return {alert["alert"]: alert for alert in rule["spec"]["groups"][0]["rules"]}


@pytest.fixture(scope="module")
def queries():
    config_map = find(render("--set=dashboard.enabled=true"), "ConfigMap")
    assert config_map["metadata"]["labels"]["grafana_dashboard"] == "1"
    panels = json.loads(config_map["data"]["atn-gate.json"])["panels"]
    return [target["expr"] for panel in panels for target in panel["targets"]]


def test_each_alert_fires_when_it_should_and_not_otherwise():
    [group] = yaml.safe_load((CHART / "files/alerts.yaml").read_text())["groups"]
    installed = alerts()
    assert list(installed.values()) == group["rules"]
    assert "SUCCESS" in promtool("test", "rules", CASES)
    assert set(re.findall(r'alertname="(\w+)"', CASES.read_text())) == installed.keys()
    assert set(re.findall(r"AtnGate\w+", (ROOT / "docs/helm.md").read_text())) == installed.keys()


def test_an_alert_can_be_left_out():
    left = alerts("--set=prometheusRule.disabled={AtnGateBudgetLow}")
    assert alerts().keys() - left.keys() == {"AtnGateBudgetLow"}


def test_the_dashboards_queries_are_valid(lab, queries):
    rules = [
        {"record": f"query:{number}", "expr": query.replace("$__rate_interval", "5m")}
        for number, query in enumerate(queries)
    ]
    file = lab.write("rules.yaml", {"groups": [{"name": "dashboard", "rules": rules}]})
    assert f"{len(queries)} rules found" in promtool("check", "rules", file)


def test_the_metrics_and_labels_that_they_read_are_the_gates(lab, queries, valkey):
    model = Metered(lab).start({"max_cost_usd": 5, "max_tokens": 10**6}, **valkey.policy())
    assert model.chat(max_tokens=10).status_code == 200
    url = f"{model.gate.health}/metrics"
    eventually(lambda: "http_client_request" in httpx.get(url, trust_env=False).text)
    page = httpx.get(url, trust_env=False).text

    text = "\n".join([*queries, *(alert["expr"] for alert in alerts().values())])
    read = set(re.findall(r"\b(?:atn_gate|gen_ai_client|http)_\w+", text))
    # These need more than this gate has met. The binary spells them with dots.
    absent = {re.sub("_bucket$", "", name) for name in read if f"\n{name}" not in page}
    assert absent <= {
        "atn_gate_fenced",
        "atn_gate_identity_renewal_failing",
        "atn_gate_unmetered_calls_total",
        "http_server_request_duration_seconds",
    }
    binary = BINARY.read_bytes().replace(b".", b"_")
    stems = [re.sub("_(total|seconds)$", "", name) for name in absent]
    assert [stem for stem in stems if stem.encode() not in binary] == []
    grouped = set(re.findall(r"\w+", " ".join(re.findall(r" by \((.*?)\)", text))))
    assert grouped - set(re.findall(r'(\w+)="', page)) <= {"namespace", "pod", "code", "reason"}


def test_the_injector_is_scraped_as_its_monitor_says(tmp_path):
    flags = "--set=podMonitor.enabled=true,identity.enabled=true"
    with contextlib.closing(Release(tmp_path, flags)) as release:
        monitor = find(release.objects, "PodMonitor", "atn-gate-injector")["spec"]
        [endpoint] = monitor["podMetricsEndpoints"]
        source = endpoint["tlsConfig"]["ca"]["secret"]
        ca = find(release.objects, "Secret", source["name"])["data"][source["key"]]
        release.injector.ca.write_bytes(base64.b64decode(ca))
        release.injector.name = endpoint["tlsConfig"]["serverName"]
        page = release.injector.request("GET", endpoint["path"]).text
    expiries = re.findall(
        r'atn_gate_certificate_expiry_timestamp_seconds\{certificate="(\w+)', page
    )
    assert sorted(expiries) == ["cluster_root", "webhook"]
    [relabeling] = endpoint["relabelings"]
    assert f'job="{relabeling["replacement"]}"' in alerts()["AtnGateInjectorDown"]["expr"]
