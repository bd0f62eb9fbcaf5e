"""Writing a policy: `init`, `explain`, `learn` and the JSON Schema."""

import json
import re
import shlex

import jsonschema
import pytest
import yaml
from metered import Metered

from lab import cli
from lab.gate import ROOT
from lab.lab import READ, ROUTES, TASK
from lab.wrapper import shell


def test_init_writes_a_valid_policy_and_overwrites_none(tmp_path):
    assert cli("init", cwd=tmp_path).returncode == 0
    assert cli("check", cwd=tmp_path).returncode == 0
    assert cli("explain", "GET", "https://site.test/", cwd=tmp_path).returncode == 1

    file = tmp_path / "atn-gate.yaml"
    edited = file.read_text().replace("# - ", "- ").replace("# budget", "budget")
    file.write_text(edited)
    assert cli("explain", "GET", "https://api.github.com/", cwd=tmp_path).returncode == 0
    done = cli("init", cwd=tmp_path)
    assert (done.returncode, file.read_text()) == (2, edited)
    assert "exists" in done.stderr


POLICY = {
    "version": 1,
    "agent": {"id": "https://b.test/agent", "upstream": "http://127.0.0.1:1", "public": ["/up"]},
    "hosts": {"in.wild.test": "127.0.0.1"},
    "capabilities": [READ, TASK],
    "routes": [*ROUTES, {"match": "/mcp", "api": "mcp"}],
    "egress": {
        "allow": [
            "GET site.test/docs/*",
            "*.wild.test",
            {"to": "tools.test", "api": "mcp", "tools": ["search"]},
        ],
        "deny": ["bad.wild.test"],
        "models": ["api.openai.com"],
        "budget": {"max_cost_usd": 1},
    },
}


def tool(name):
    call = {"jsonrpc": "2.0", "id": 1, "method": "tools/call", "params": {"name": name}}
    return f"--data '{json.dumps(call)}'"


@pytest.mark.parametrize(
    ("request_", "code", "mentions"),
    [
        ("get https://SITE.test/docs/a", None, "GET site.test/docs/*"),
        ("POST https://site.test/docs/a", "destination_not_listed", "egress.allow"),
        ("GET https://site.test/docs/../admin", "destination_not_listed", "/admin"),
        ("GET https://bad.wild.test/", "destination_not_listed", "egress.deny"),
        ("GET https://in.wild.test/", "private_address", "in.wild.test"),
        ("POST https://api.openai.com/v1/chat/completions", None, "egress.budget"),
        ("GET https://site.test/docs/a --under data-read", "external_calls_forbidden", "data-read"),
        (f"POST https://tools.test/mcp {tool('search')}", None, "tools.test"),
        (f"POST https://tools.test/mcp {tool('erase')}", "out_of_scope", "erase"),
        ("POST https://tools.test/mcp", "malformed", "--data"),
        ("GET /up", None, "agent.public"),
        ("GET /data/public/x", None, "read dataset:public/x"),
        ("GET /data/private/x", "out_of_scope", "dataset:private/x"),
        (f"POST /mcp {tool('search')}", None, "execute task:search"),
    ],
)
def test_explain_names_the_verdict_and_its_rule(lab, request_, code, mentions):
    words = ["explain", "-p", lab.write("policy.yaml", POLICY), *shlex.split(request_)]
    done = cli(*words)
    assert done.returncode == (1 if code else 0), done.stderr
    assert mentions in done.stdout
    assert json.loads(cli(*words, "--json").stdout).get("code") == code


def test_a_policy_learned_from_a_run_allows_it_again_and_nothing_new(lab, wrapper):
    site, other, model = lab.server(tls=True), lab.server(), Metered(lab)
    base, body = f"https://site.test:{site.port}", '{"model":"m","messages":[]}'
    script = f"""set -e
    curl -sf {base}/docs/intro?session=hush {base}/items/$1
    curl -sf -d note {base}/notes
    curl -sf -o /dev/null -d '{body}' {model.base}/v1/chat/completions
    """
    # The address guard holds even while observing, so the test vouches for its loopback servers.
    allow = [f"{method} 127.0.0.1:{site.port}" for method in ("GET", "POST")]
    egress = {"allow": allow, "models": [model.rule]}
    watched = wrapper.run(
        [*wrapper.policy(egress=egress), "--observe"], [*shell(script), "-", "1234"]
    )
    assert watched.returncode == 0, watched.stderr
    assert "3 let through only to observe" in watched.stderr

    done = cli(*shlex.split(watched.stderr.split("to draft a policy: atn-gate ")[1]))
    assert yaml.safe_load(done.stdout)["egress"] == {
        "allow": [f"GET {base}/docs/intro", f"GET {base}/items/*", f"POST {base}/notes"],
        "internal": [],
        "models": [{"to": model.base, "api": "openai"}],
    }
    flags = ["-p", lab.write("learned.yaml", done.stdout)]
    again = wrapper.run(flags, [*shell(script), "-", "5678"])
    assert "4 allowed, 0 refused" in again.stderr

    new = f"curl -s http://other.test:{other.port}/ {base}/admin; curl -s -X DELETE {base}/notes"
    assert "0 allowed, 3 refused" in wrapper.run(flags, shell(new)).stderr
    assert (other.connections, len(site.seen)) == (0, 6)


def test_learn_reads_a_sidecars_log_and_keeps_the_agents_words_as_text(lab):
    site, name = lab.server(), 'a"]\u2028  internal: [x] #\\'
    rule = {"to": f"site.test:{site.port}/mcp", "api": "mcp"}
    gate = lab.gate(egress={"allow": [rule]})
    call = {"jsonrpc": "2.0", "id": 1, "method": "tools/call", "params": {"name": name}}
    assert gate.client.post(f"http://{rule['to']}", json=call).status_code == 200
    assert gate.client.get("http://other.test/").status_code == 403
    gate.process.terminate()
    gate.process.wait()

    text = cli("learn", gate.state / "audit.jsonl").stdout
    draft = yaml.safe_load(text)
    assert draft["egress"]["allow"] == [rule | {"to": f"http://{rule['to']}", "tools": [name]}]
    assert draft["tls"] == gate.policy["tls"]
    assert "#   other.test:80, which got destination_not_listed" in text


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (None, "no audit log"),
        ("version: 1\n", "line 1 is not an audit entry"),
        ('{"v":2,"seq":1,"time":"2026-01-01T00:00:00Z","type":"x"}\n', "format version 2"),
    ],
)
def test_learn_names_what_is_wrong_with_its_input(lab, content, message):
    done = cli("learn", lab.write("log.jsonl", content) if content else lab.folder / "log.jsonl")
    assert (done.returncode, done.stdout) == (2, "")
    assert message in done.stderr


def test_the_published_schema_is_current_and_tells_good_from_bad():
    schema = json.loads((ROOT / "policies/policy.schema.json").read_text())
    assert json.loads(cli("schema").stdout) == schema
    validator = jsonschema.Draft202012Validator(schema)
    validator.check_schema(schema)
    for file in (ROOT / "policies").glob("*.yaml"):
        validator.validate(yaml.safe_load(file.read_text()))
    validator.validate(POLICY)
    for bad in [{"egres": {}}, {"mode": "watch"}, {"egress": {"allow": [{"too": "a.test"}]}}]:
        assert not validator.is_valid({"version": 1, **bad}), bad


def test_the_conformance_table_names_only_tests_that_exist():
    sources = [
        *(ROOT / "tests/e2e").glob("*.py"),
        *ROOT.glob("tests/*.rs"),
        *ROOT.glob("src/**/*.rs"),
    ]
    code = "".join(file.read_text() for file in sources)
    named = re.findall(r"\*([a-z0-9_]+)\*", (ROOT / "docs/conformance.md").read_text())
    assert len(named) > 40
    assert [name for name in named if not re.search(rf"(def test_|fn ){name}\(", code)] == []
