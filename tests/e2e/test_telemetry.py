"""Traces and metrics, as an OTLP receiver and Prometheus's own checker see them."""

import os
import re
import shutil
import socket
import ssl
import subprocess

import httpx
import pytest
from checks import assert_refused, send_raw
from metered import HELLO, Metered

from lab import eventually, free_port
from lab.collector import Collector, Sink, attributes
from lab.gate import ROOT
from lab.lab import TASK

TRACE, PARENT = "4bf92f3577b34da6a3ce929d0e0e4736", "00f067aa0ba902b7"
TRACED = {"traceparent": f"00-{TRACE}-{PARENT}-01"}
PROTOCOLS = ["http/protobuf", "grpc"]


def exporting(lab, endpoint, protocol="http/protobuf", **more):
    settings = {
        "EXPORTER_OTLP_ENDPOINT": endpoint,
        "EXPORTER_OTLP_PROTOCOL": protocol,
        "BSP_SCHEDULE_DELAY": "20",
        "METRIC_EXPORT_INTERVAL": "200",
    }
    named = {f"OTEL_{name}": value for name, value in (settings | more).items()}
    return named | {"SSL_CERT_FILE": str(lab.pki.ca)}


def with_site(lab, env):
    site = lab.server()
    gate = lab.gate(env, egress={"allow": [f"site.test:{site.port}"]})
    return gate, site, f"http://site.test:{site.port}/"


def stop(gate):
    """A gate sends what it has left before it exits."""
    gate.process.terminate()
    assert gate.process.wait(20) == 0


def scrape(gate):
    return httpx.get(f"{gate.health}/metrics", trust_env=False).text


def samples(page, name):
    """The labels and the value of each series of a metric."""
    found = re.findall(rf"^{name}(?:{{(.*)}})? (\S+)$", page, re.MULTILINE)
    return [(dict(re.findall(r'(\w+)="([^"]*)"', labels)), float(value)) for labels, value in found]


def total(page, name, **labels):
    return sum(value for found, value in samples(page, name) if labels.items() <= found.items())


@pytest.mark.parametrize("protocol", PROTOCOLS)
def test_one_trace_runs_through_both_gates_and_on_to_the_model(lab, protocol):
    collector, model = Collector(lab), Metered(lab)
    a, b = (
        exporting(lab, collector.endpoint(protocol), protocol, SERVICE_NAME=name) for name in "ab"
    )
    pair = lab.pair({"env": a}, env=b, egress={"models": [model.rule]})

    def work(exchange):
        headers = {"traceparent": exchange.headers["traceparent"]}
        body, url = {"model": "m", "messages": HELLO}, f"{model.base}/v1/chat/completions"
        exchange.reply(pair.callee.client.post(url, json=body, headers=headers).json())

    pair.agent.answer = work
    usage = pair.call("/tasks/x", "POST", headers=TRACED).json()["usage"]
    eventually(lambda: sum(span.trace == TRACE for span in collector.spans) >= 3)
    children = {span.parent: span for span in collector.spans if span.trace == TRACE}
    call = children.pop(PARENT)
    served = children.pop(call.id)
    chat = children.pop(served.id)
    assert not children
    assert [
        (span.resource["service.name"], span.kind, span.name, span.is_error)
        for span in (call, served, chat)
    ] == [
        ("a", "CLIENT", "POST", False),
        ("b", "SERVER", "POST", False),
        ("b", "CLIENT", "chat m", False),
    ]
    both = {
        "http.request.method": "POST",
        "http.response.status_code": 200,
        "server.address": "b.test",
        "server.port": lab.ports["b"],
        "url.scheme": "https",
        "atn.session_id": pair.agent.seen[0].headers["ATN-Session-Id"],
        "atn.capability": "task-execute",
    }
    assert call.attributes == both | {"url.full": f"{pair.url}/tasks/x", "atn.peer": lab.id("b")}
    assert served.attributes == both | {"url.path": "/tasks/x", "atn.peer": lab.id("a")}
    assert {
        name: value for name, value in chat.attributes.items() if name.startswith("gen_ai")
    } == {
        "gen_ai.operation.name": "chat",
        "gen_ai.provider.name": "openai",
        "gen_ai.request.model": "m",
        "gen_ai.usage.input_tokens": usage["prompt_tokens"],
        "gen_ai.usage.output_tokens": usage["completion_tokens"],
    }


@pytest.mark.parametrize("protocol", PROTOCOLS)
def test_metrics_arrive_over_otlp(lab, protocol):
    collector = Collector(lab)
    env = exporting(lab, collector.endpoint(protocol), protocol, EXPORTER_OTLP_COMPRESSION="gzip")
    model = Metered(lab).start(env=env)
    usage = model.chat().json()["usage"]

    def tokens():
        metric = collector.metrics.get("gen_ai.client.token.usage")
        points = metric.histogram.data_points if metric else []
        return {attributes(point.attributes)["gen_ai.token.type"]: point.sum for point in points}

    expected = {"input": usage["prompt_tokens"], "output": usage["completion_tokens"]}
    eventually(lambda: tokens() == expected)
    durations = eventually(lambda: collector.metrics.get("http.client.request.duration"))
    assert (durations.unit, durations.histogram.data_points[0].count) == ("s", 1)
    eventually(lambda: {"atn_gate.decisions", "atn_gate.sessions"} <= collector.metrics.keys())


@pytest.mark.parametrize("protocol", PROTOCOLS)
def test_a_plain_collector_needs_no_roots(lab, protocol):
    collector = Collector(lab)
    env = exporting(lab, collector.endpoint(protocol), protocol) | {"SSL_CERT_FILE": "/dev/null"}
    gate, _, url = with_site(lab, env)
    gate.client.get(url)
    eventually(lambda: collector.spans and collector.metrics)


def test_a_collector_can_be_reached_over_tls(lab):
    sink = Sink(lab, tls=True)
    gate, _, url = with_site(lab, exporting(lab, sink.url))
    gate.client.get(url)
    eventually(lambda: sink.spans and sink.metrics)


def test_each_signal_may_have_its_own_roots_and_the_gate_a_certificate(lab):
    context = lab.pki.server_context()
    context.verify_mode = ssl.CERT_REQUIRED
    context.load_verify_locations(lab.pki.ca)
    sink, files = (
        Sink(lab, tls=context),
        {"CLIENT_CERTIFICATE": lab.pki.cert, "CLIENT_KEY": lab.pki.key},
    )
    files["TRACES_CERTIFICATE"] = lab.pki.ca
    env = exporting(
        lab, sink.url, **{f"EXPORTER_OTLP_{name}": str(path) for name, path in files.items()}
    )
    gate = lab.gate(env | {"SSL_CERT_FILE": "/dev/null"}, tls={})
    gate.client.get("http://site.test/")
    stop(gate)
    assert (bool(sink.spans), sink.metrics) == (True, {})


@pytest.mark.parametrize("protocol", ["http/json", "pigeon"])
def test_an_unknown_protocol_is_warned_of_and_the_default_is_used(lab, protocol):
    sink = Sink(lab)
    gate, _, url = with_site(lab, exporting(lab, sink.url, protocol))
    gate.client.get(url)
    eventually(lambda: sink.spans and sink.metrics)
    assert protocol in gate.events("telemetry_setting_ignored")[0]["detail"]


def test_a_models_metrics_have_their_unit_and_the_type_of_an_error(lab):
    sink = Sink(lab)
    model = Metered(lab).start(env=exporting(lab, sink.url))
    model.chat()
    model.server.answer = lambda exchange: exchange.reply({}, 429)
    model.chat()
    stop(model.gate)
    assert sink.metrics["gen_ai.client.token.usage"].unit == "{token}"
    points = sink.metrics["gen_ai.client.operation.duration"].histogram.data_points
    assert {attributes(point.attributes).get("error.type") for point in points} == {None, "429"}


def test_no_query_header_body_or_secret_is_exported_or_logged(lab):
    sink, model = Sink(lab), Metered(lab, secret={"env": "KEY"})
    env = exporting(lab, sink.url) | {"KEY": "private-key"}
    pair = lab.pair({"env": env}, env=env, egress={"models": [model.rule]})
    model.gate = pair.callee
    chat = {"model": "m", "messages": [{"role": "user", "content": "private prompt"}]}
    assert model.post("/v1/chat/completions?private=1", chat).status_code == 200
    headers = {"Authorization": "Bearer private", "Cookie": "private=1"}
    assert pair.call("/tasks/x?private=1", "POST", headers=headers, content="private").text == "ok"
    assert_refused(pair.callee.client.get("http://other.test/?private=1"), "destination_not_listed")
    for gate in lab.gates:
        assert "private" not in scrape(gate) + str(gate.status())
        stop(gate)
        assert "private" not in gate.log.read_text()
    assert {"chat m", "POST", "GET"} <= {span.name for span in sink.spans}
    assert b"private" not in sink.received


def test_a_refusal_and_a_dead_upstream_are_errors_in_their_spans(lab):
    sink = Sink(lab)
    gate, site, url = with_site(lab, exporting(lab, sink.url))
    assert_refused(gate.client.get(f"http://other.test:{site.port}/"), "destination_not_listed")
    assert not site.seen
    site.close()
    assert gate.client.get(url).status_code == 502
    stop(gate)
    assert {span.attributes["error.type"]: span.is_error for span in sink.spans} == {
        "destination_not_listed": True,
        "upstream_failed": True,
    }


def test_an_internal_host_is_told_of_the_gates_span_and_an_outside_one_is_not(lab):
    sink, site = Sink(lab), lab.server()
    egress = {"allow": [f"site.test:{site.port}"], "internal": [f"db.test:{site.port}"]}
    gate = lab.gate(exporting(lab, sink.url), egress=egress)
    for host, headers in [("db", TRACED), ("site", TRACED), ("site", {})]:
        gate.client.get(f"http://{host}.test:{site.port}/", headers=headers)
    stop(gate)
    (inner,) = (span for span in sink.spans if span.attributes["server.address"] == "db.test")
    assert [request.headers["traceparent"] for request in site.seen] == [
        f"00-{TRACE}-{inner.id}-01",
        TRACED["traceparent"],
        None,
    ]


def test_the_standard_variables_apply_and_what_is_left_is_sent_at_the_exit(lab):
    sink, metrics = Sink(lab), Sink(lab)
    env = exporting(
        lab,
        sink.url,
        EXPORTER_OTLP_METRICS_ENDPOINT=f"{metrics.url}/v1/metrics",
        EXPORTER_OTLP_HEADERS="x-tenant=blue",
        EXPORTER_OTLP_COMPRESSION="gzip",
        RESOURCE_ATTRIBUTES="k8s.pod.name=agent-0",
        BSP_SCHEDULE_DELAY="600000",
        METRIC_EXPORT_INTERVAL="600000",
    )
    gate, _, url = with_site(lab, env)
    gate.client.get(url)
    assert not sink.server.seen
    stop(gate)
    (span,), (export,) = sink.spans, sink.server.seen
    assert (span.resource["service.name"], span.resource["k8s.pod.name"]) == ("atn-gate", "agent-0")
    assert (export.headers["x-tenant"], export.headers["Content-Encoding"]) == ("blue", "gzip")
    assert "atn_gate.decisions" in metrics.metrics


@pytest.mark.parametrize(
    ("settings", "traces", "has_metrics"),
    [
        ({"TRACES_SAMPLER": "parentbased_always_off"}, [TRACE], True),
        ({"TRACES_SAMPLER": "traceidratio", "TRACES_SAMPLER_ARG": "0"}, [], True),
        ({"TRACES_EXPORTER": "none"}, [], True),
        ({"SDK_DISABLED": "true"}, [], False),
    ],
)
def test_spans_can_be_sampled_or_turned_off(lab, settings, traces, has_metrics):
    sink = Sink(lab)
    gate, _, url = with_site(lab, exporting(lab, sink.url, **settings))
    assert [gate.client.get(url, headers=headers).text for headers in (TRACED, {})] == ["ok"] * 2
    assert total(scrape(gate), "atn_gate_decisions_total") == 2
    stop(gate)
    assert ([span.trace for span in sink.spans], bool(sink.metrics)) == (traces, has_metrics)


@pytest.mark.parametrize("protocol", PROTOCOLS)
@pytest.mark.parametrize("fault", ["refuses", "hangs"])
def test_a_dead_collector_fails_no_request_and_does_not_hold_up_the_exit(lab, protocol, fault):
    port = free_port()
    if fault == "hangs":
        listener = lab.cleanup.enter_context(socket.create_server(("127.0.0.1", port)))
        listener.settimeout(30)
    # Whatever waited for an export would outlast the test.
    patient = {"EXPORTER_OTLP_TIMEOUT": "600000", "BSP_MAX_QUEUE_SIZE": "8"}
    gate, _, url = with_site(lab, exporting(lab, f"http://127.0.0.1:{port}", protocol, **patient))
    assert gate.client.get(url).text == "ok"
    if fault == "hangs":
        lab.cleanup.enter_context(listener.accept()[0])
    assert {gate.client.get(url).text for _ in range(40)} == {"ok"}
    assert total(scrape(gate), "atn_gate_decisions_total") == 41
    stop(gate)


def test_promtool_accepts_the_metrics_and_each_documented_one_is_there(lab):
    model = Metered(lab)
    pair = lab.pair(capabilities=[TASK], egress={"models": [model.rule]})
    gate = model.gate = pair.callee
    assert pair.call("/tasks/x", "POST").text == "ok"
    assert_refused(lab.direct("b").get("/tasks/x"), "session_required")
    assert [model.chat().status_code, model.chat(stream=True, model="new").status_code] == [200] * 2
    assert_refused(gate.client.get("http://other.test/"), "destination_not_listed")
    eventually(lambda: total(scrape(gate), "http_client_request_duration_seconds_count") == 3)
    page = scrape(gate)

    promtool = shutil.which("promtool", path=f"{ROOT}/target/bin:{os.environ['PATH']}")
    command = [promtool, "check", "metrics"]
    done = subprocess.run(command, input=page, capture_output=True, text=True)
    assert (done.returncode, done.stdout + done.stderr) == (0, "")

    table = (ROOT / "docs/observability.md").read_text().split("## Metrics")[1].split("\n## ")[0]
    documented = set(re.findall(r"`(\w+)`", "".join(re.findall(r"(?m)^\|([^|]*)", table))))
    # These take a pod, or a budget, and are tested with them.
    elsewhere = {"atn_gate_fenced", "atn_gate_identity_renewal_failing"}
    elsewhere |= {name for name in documented if name.startswith("atn_gate_budget_")}
    assert set(re.findall(r"# TYPE (\w+)", page)) - {"target_info"} == documented - elsewhere

    decisions = "atn_gate_decisions_total"
    assert total(page, decisions, direction="inbound", code="session_required") == 1
    assert total(page, decisions, direction="outbound", verdict="allow") == 2
    assert total(page, "gen_ai_client_token_usage_sum") == model.provider.billed
    assert total(page, "atn_gate_model_cost_usd_total") == pytest.approx(model.charged("cost_usd"))
    assert [total(scrape(side), "atn_gate_sessions") for side in lab.gates] == [1, 1]


def test_labels_stay_bounded_whatever_the_agent_asks_for(lab):
    model = Metered(lab).start()
    gate = model.gate

    def series_after(numbers):
        for number in numbers:
            method = "ODD" + "D" * number
            request = f"{method} http://odd{number}.test/odd{number} HTTP/1.1\r\n\r\n"
            with gate.connect() as connection:
                assert send_raw(connection, request)[1] == "destination_not_listed"
            assert model.chat(model=f"model-{number}").status_code == 200
        count = "http_client_request_duration_seconds_count"
        eventually(lambda: total(scrape(gate), count) == 2 * numbers.stop)
        return {line.rpartition(" ")[0] for line in scrape(gate).splitlines()}

    assert series_after(range(35)) == series_after(range(35, 60))
    page = scrape(gate)
    assert "odd" not in page.lower()
    calls = samples(page, "gen_ai_client_operation_duration_seconds_count")
    by_model = {labels["gen_ai_request_model"]: count for labels, count in calls}
    assert by_model == {f"model-{number}": 1 for number in range(32)} | {"_OTHER": 28}


def test_a_model_that_its_provider_does_not_know_earns_no_label(lab):
    model = Metered(lab).start()
    model.server.answer = lambda exchange: exchange.reply({"error": "no such model"}, 404)
    assert model.chat(model="made-up").status_code == 404
    eventually(lambda: 'http_response_status_code="404"' in scrape(model.gate))
    assert "made-up" not in scrape(model.gate)
