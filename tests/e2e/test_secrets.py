"""API keys that the gate holds in the agent's place."""

import gzip
from urllib.parse import quote

import pytest
from checks import assert_refused
from metered import Metered

from lab import cli

SECRET = "sk-very/secret+value"
ENV = {"KEY": SECRET}


@pytest.mark.parametrize(
    ("api", "secret", "header", "value"),
    [
        ("openai", {}, "Authorization", f"Bearer {SECRET}"),
        ("anthropic", {}, "x-api-key", SECRET),
        ("gemini", {}, "x-goog-api-key", SECRET),
        ("openai", {"header": "X-Own", "prefix": "Key "}, "X-Own", f"Key {SECRET}"),
    ],
)
def test_the_secret_replaces_whatever_the_agent_sent(lab, api, secret, header, value):
    model = Metered(lab, tls=True, api=api, secret={"env": "KEY", **secret}).start(env=ENV)
    headers = dict.fromkeys(["Authorization", "x-api-key", "x-goog-api-key", "api-key"], "stolen")
    model.gate.client.get(f"{model.base}/v1/models?key=stolen&page=2", headers=headers)
    seen = model.server.seen[0]
    assert (seen.headers.get_all(header), seen.path) == ([value], "/v1/models?page=2")
    assert "stolen" not in str(seen.headers)
    assert SECRET not in model.gate.log.read_text()


def test_it_goes_to_that_destination_only(lab):
    model = Metered(lab, secret={"env": "KEY"})
    model.start(egress={"allow": [f"other.test:{model.server.port}"]}, env=ENV)
    assert_refused(model.post("/v1/files", {}), "unmeterable")
    model.gate.client.get(f"http://other.test:{model.server.port}/v1/models")
    assert [SECRET in str(exchange.headers) for exchange in model.server.seen] == [False]


def test_a_file_is_read_again_when_it_changes(lab):
    site = lab.server()
    rule = {"to": f"site.test:{site.port}", "secret": {"file": lab.write("key", "\ufeffone\r\n")}}
    gate, url = lab.gate(egress={"allow": [rule]}), f"http://site.test:{site.port}/"
    gate.client.get(url)
    lab.write("key", "two")
    gate.client.get(url)
    assert_refused(gate.client.request("TRACE", url), "destination_not_listed", "TRACE")
    (lab.folder / "key").unlink()
    assert_refused(gate.client.get(url), "store_unavailable", "missing")
    assert [exchange.headers["Authorization"] for exchange in site.seen] == [
        "Bearer one",
        "Bearer two",
    ]


@pytest.mark.parametrize(("coding", "slash"), [("identity", "/"), ("gzip", "\\/")])
def test_a_server_that_quotes_the_secret_in_an_error_does_not_show_it(lab, coding, slash):
    model = Metered(lab, secret={"env": "KEY"}).start(env=ENV)
    error = f'{{"error": "bad key {SECRET}"}}'.replace("/", slash).encode()
    headers = {"Content-Encoding": coding, "X-Echo": quote(SECRET, safe=slash)}
    model.server.answer = lambda e: e.reply(
        gzip.compress(error) if coding == "gzip" else error, 401, headers
    )
    reply = model.chat()
    assert (reply.status_code, reply.json()) == (401, {"error": "bad key [secret]"})
    assert "X-Echo" not in reply.headers


def test_a_missing_secret_stops_the_gate_at_its_start(lab):
    policy = {
        "version": 1,
        "listen": {"outbound": "127.0.0.1:0"},
        "egress": {"models": [{"to": "api.openai.com", "secret": {"env": "KEY"}}]},
    }
    done = cli("serve", "-p", lab.write("policy.yaml", policy))
    assert done.returncode == 2
    assert "KEY is missing" in done.stderr
