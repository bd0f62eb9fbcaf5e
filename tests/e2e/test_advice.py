"""What the owner is told: of refusals and their remedies, and of calls that are not metered."""

import json
import shlex
import subprocess

import httpx
import pytest
import yaml
from checks import assert_refused
from metered import HELLO, Metered

from lab import BINARY, cli, free_port
from lab.provider import Provider
from lab.wrapper import shell

SOCKET = {"Upgrade": "websocket", "Connection": "Upgrade"}
SEARCH = {"model": "gpt-next", "input": "hi", "tools": [{"type": "web_search"}]}


@pytest.fixture
def server(lab, wrapper):
    server = lab.server(Provider(), tls=True)
    server.url = f"https://model.test:{server.port}/v1"
    wrapper.env |= {"OPENAI_API_KEY": "sk-made-up-0123456789", "OPENAI_BASE_URL": server.url}
    return server


def post(url, body):
    key = '-H "Authorization: Bearer $OPENAI_API_KEY"'
    return f"curl -so /dev/null {key} {url} -d '{json.dumps(body)}'\n"


def advice(summary):
    lines = (line.split("to allow it, add ") for line in summary.splitlines())
    return [word for line in lines if len(line) == 2 for word in shlex.split(line[1])]


def test_following_the_summary_once_lets_the_work_through_and_keeps_the_budget(wrapper, server):
    socket = "--http1.1 -H 'Upgrade: websocket' -H 'Connection: Upgrade'"
    script = f"curl -so /dev/null {socket} {server.url}/responses\n"
    script += post(f"{server.url}/responses", SEARCH) * 2 + post(f"{server.url}/traces/ingest", {})
    flags = [*wrapper.policy(), "--max-cost", "5"]
    first = wrapper.run(flags, shell(script)).stderr
    assert server.connections == 0
    assert "2 times" in first.split('"gpt-next" has no price')[0].splitlines()[-1]
    assert advice(first) == [
        *("--provider-tools", "0.05", "--assume-prices"),
        *("--allow", f"POST {server.url}/traces/ingest"),
    ]
    second = wrapper.run([*flags, *advice(first)], shell(script)).stderr
    assert "3 allowed, 1 refused" in second
    assert (advice(second), "not metered" in second) == ([], False)
    assert [seen.json().get("max_output_tokens") for seen in server.seen] == [4096, 4096, None]


def test_explain_and_learn_have_the_same_providers_and_remedies(lab, wrapper, server):
    def explain(*flags):
        words = [
            BINARY,
            "explain",
            *flags,
            "POST",
            f"{server.url}/responses",
            "--data",
            json.dumps(SEARCH),
        ]
        return subprocess.run(
            words, env=wrapper.env, cwd=lab.folder, capture_output=True, text=True
        )

    refused = explain("--max-cost", "5")
    assert advice(refused.stdout) == ["--provider-tools", "0.05", "--assume-prices"]
    assert explain("--max-cost", "5", *advice(refused.stdout)).returncode == 0

    call = shell(post(f"{server.url}/responses", SEARCH))
    wrapper.run([*wrapper.policy(), "--observe"], call)
    draft = cli("learn", wrapper.logs()[-1]).stdout
    assert yaml.safe_load(draft)["egress"]["unpriced"] == "assume"
    done = wrapper.run(["-p", lab.write("learned.yaml", draft), "--max-cost", "5"], call)
    assert "1 allowed, 0 refused" in done.stderr


@pytest.mark.parametrize("where", ["flag", "policy"])
def test_a_rule_for_another_path_adds_to_the_provider_that_was_found(wrapper, where):
    wrapper.env["ANTHROPIC_API_KEY"] = "sk-ant-made-up-0123456789"
    pattern = "GET https://api.anthropic.com/api/*"
    flags = (
        ["--allow", pattern, *wrapper.policy()]
        if where == "flag"
        else wrapper.policy(egress={"allow": [pattern]})
    )
    words = [BINARY, "explain", *flags, "POST", "https://api.anthropic.com/v1/messages"]
    done = subprocess.run(words, env=wrapper.env, capture_output=True, text=True)
    assert "it is metered as a model call" in done.stdout


def test_a_flood_of_one_cause_hides_no_other(wrapper, server):
    script = "curl -so /dev/null 'http://h[1-30].test/'\n" + post(
        f"{server.url}/responses", {"model": "gpt-4o"}
    )
    assert (
        "(budget_exhausted)"
        in wrapper.run([*wrapper.policy(), "--max-cost", "0"], shell(script)).stderr
    )


def test_a_failure_to_connect_is_counted_and_named(wrapper):
    at = f"site.test:{free_port()}"
    done = wrapper.run([*wrapper.policy(), "--allow", at], ["curl", "-s", at, at])
    assert "0 refused, 2 failed to connect" in done.stderr
    assert f"no answer from {at} (upstream_failed, 2 times): cannot connect" in done.stderr


def test_the_summary_says_what_was_not_metered_and_what_was_cut(wrapper, server):
    server.answer.wants = 10**4
    script = post(f"{server.url}/images/generations", {}) + post(
        f"{server.url}/novel", {"model": "m"}
    )
    script += post(f"{server.url}/responses", {"model": "gpt-4o", "input": "hi"})
    flags = [*wrapper.policy(), "--max-tokens", "196", "--allow", f"{server.url}/*"]
    summary = wrapper.run(flags, shell(script)).stderr
    assert summary.splitlines()[0].endswith("and calls that were not metered")
    for words in [
        "cannot price images",
        "an endpoint that it does not know",
        "cut short at 100 tokens",
    ]:
        assert words in summary


def test_so_do_the_log_the_status_and_a_metric(lab):
    model = Metered(lab)
    gate = model.start({"max_cost_usd": 1}, {"allow": [f"POST {model.at}/v1/audio/*"]}).gate
    for _ in range(2):
        model.post("/v1/audio/speech", {})
    assert len(gate.events("unmetered", reason="unpriced_endpoint")) == 2
    assert [(row["origin"], row["calls"]) for row in gate.status()["unmetered"]] == [
        (model.base, 2)
    ]
    assert "cannot price audio" in gate.command("status").stdout
    metrics = httpx.get(f"{gate.health}/metrics", trust_env=False).text
    assert 'atn_gate_unmetered_calls_total{reason="unpriced_endpoint"} 2' in metrics


@pytest.mark.parametrize("way", ["models", "allow"])
def test_no_path_rule_lets_a_model_call_off_the_meter(lab, way):
    model = Metered(lab, "api.openai.com", tls=True)
    allow = [f"{model.at}/v1/*", f"GET {model.at}/v1/responses"]
    model.start({"max_tokens": 10}, {"allow": allow, **({"models": []} if way == "allow" else {})})
    assert model.gate.client.get(f"{model.base}/v1/responses", headers=SOCKET).status_code == 426
    for path, code in [
        ("/v1/chat/completions/", "budget_exhausted"),
        ("/v1/completions", "budget_exhausted"),
        ("/v1/chat/completions;x", "unmeterable"),
        ("/v1/chat%2Fcompletions", "unmeterable"),
    ]:
        assert_refused(model.post(path, {"model": "gpt-4o", "messages": HELLO}), code)
    assert model.server.connections == 0


def test_nor_does_calling_a_provider_internal(lab):
    model = Metered(lab, "api.openai.com", tls=True)
    model.start({"max_tokens": 10}, {"models": [], "internal": [model.at]})
    assert_refused(model.chat(model="gpt-4o"), "budget_exhausted")
    assert model.server.connections == 0


@pytest.mark.parametrize("budget", [None, {"max_tokens": 10**6}])
def test_a_body_that_only_a_forgiving_server_reads_is_refused_under_a_budget(lab, budget):
    model = Metered(lab, "site.test")
    model.start(budget, {"models": [], "allow": [model.at]})
    model.server.answer = lambda exchange: exchange.reply()
    body = '{"model": "m", "messages": [], "x": NaN}'
    reply = model.gate.client.post(f"{model.base}/v1/chat/completions", content=body)
    assert (reply.status_code, len(model.server.seen)) == ((400, 0) if budget else (200, 1))


@pytest.mark.parametrize(
    "url", ["https://other.test/a.png", "//other.test/a.png", "other.test/a b:c"]
)
@pytest.mark.parametrize(
    "path", ["messages/count_tokens", "responses/input_tokens", "moderations", "responses"]
)
def test_whatever_is_not_inline_is_a_url_that_even_a_free_endpoint_would_fetch(lab, path, url):
    model = Metered(lab).start()
    image = [{"role": "user", "content": [{"type": "input_image", "image_url": url}]}]
    assert_refused(
        model.post(f"/v1/{path}", {"model": "m", "input": image}), "destination_not_listed"
    )
    assert model.server.connections == 0


def rpc(gate, url, method, **params):
    return gate.client.post(
        url, json={"jsonrpc": "2.0", "id": 1, "method": method, "params": params}
    )


@pytest.mark.parametrize("path", ["/mcp", "/mcp/", "/MCP"])
@pytest.mark.parametrize("way", ["before", "after", "free"])
def test_a_wider_rule_does_not_void_a_list_of_tools(lab, path, way):
    site = lab.server()
    at = f"site.test:{site.port}"
    rule = {"to": f"{at}/mcp", "api": "mcp", "tools": ["search"]}
    egress = {
        "before": {"allow": [at, rule]},
        "after": {"allow": [rule, at]},
        "free": {"allow": [rule], "external_calls": "free"},
    }
    reply = rpc(lab.gate(egress=egress[way]), f"http://{at}{path}", "tools/call", name="erase")
    assert (reply.headers["ATN-Denied"], site.connections) == ("out_of_scope", 0)


@pytest.mark.parametrize("path", ["/mcp", "/mcp/"])
def test_a_listed_tool_and_mcps_own_methods_pass_beside_a_wider_rule(lab, path):
    at = f"site.test:{lab.server().port}"
    gate = lab.gate(egress={"allow": [at, {"to": f"{at}/mcp", "api": "mcp", "tools": ["search"]}]})
    for method, params in {
        "tools/call": {"name": "search"},
        "logging/setLevel": {"level": "info"},
        "completion/complete": {"ref": {"type": "ref/prompt", "name": "p"}},
    }.items():
        assert rpc(gate, f"http://{at}{path}", method, **params).status_code == 200


@pytest.mark.parametrize("lists", ["deny", "tools"])
def test_an_address_that_the_gate_cannot_read_gets_past_no_list(lab, lists):
    egress = {
        "deny": {"deny": ["mcp.test"]},
        "tools": {"allow": [{"to": "mcp.test/mcp", "api": "mcp", "tools": ["read"]}]},
    }
    model = Metered(lab).start(None, {"external_calls": "free", **egress[lists]})
    tool = {"type": "mcp", "server_url": "https://x@mcp.test/mcp"}
    reply = model.post("/v1/responses", {"model": "m", "input": "hi", "tools": [tool]})
    assert_refused(reply, "destination_not_listed")
    assert model.server.connections == 0


def test_a_method_in_the_query_is_judged_too(lab):
    model = Metered(lab).start()
    assert_refused(
        model.gate.client.get(f"{model.base}/v1/files?%24httpMethod=POST"), "unmeterable"
    )
    assert model.server.connections == 0
