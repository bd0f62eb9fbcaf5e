"""`listen.http`, `agent.trusted_proxies` and `upstream_proxy`."""

import base64

import httpx
import pytest
from checks import assert_refused

from lab import cli
from lab.proxies import Proxy

CLAIMS = {
    "X-Forwarded-For": "203.0.113.9",
    "X-Forwarded-Host": "chat.example",
    "X-Forwarded-Proto": "https",
    "X-Forwarded-User": "ada",
    "X_Forwarded_Email": "forged",
    "ATN-Peer": "https://forged.example/agent",
}


def behind_http(lab, answer=None, **more):
    agent = lab.server(*[answer] * bool(answer))
    served = {"upstream": f"http://127.0.0.1:{agent.port}", "public": ["GET /open/{x...}"], **more}
    gate = lab.gate(listen={"http": "127.0.0.1:0"}, agent=served)
    ready = gate.events("ready")[0]
    assert "inbound" not in ready
    client = httpx.Client(base_url=f"http://{ready['http']}", trust_env=False, timeout=60)
    return agent, lab.cleanup.enter_context(client)


def test_only_public_routes_reach_the_agent(lab):
    agent, client = behind_http(lab)
    for method, path in [("GET", "/admin"), ("POST", "/open/a"), ("GET", "/open/%2e%2e/admin")]:
        assert client.request(method, path).is_client_error
    assert_refused(client.get("/.well-known/atn"), "out_of_scope", "agent.public")
    assert not agent.seen
    assert client.get("/open/a?b=c").text == "ok"
    assert agent.seen[0].path == "/open/a?b=c"


@pytest.mark.parametrize("proxies", [[], ["10.0.0.0/8"], ["127.0.0.1"]])
def test_only_a_trusted_proxy_says_who_is_calling(lab, proxies):
    def redirect(exchange):
        exchange.reply(status=302, headers={"Location": f"http://127.0.0.1:{agent.port}/open/b"})

    agent, client = behind_http(lab, redirect, trusted_proxies=proxies)
    reply = client.get("/open/a", headers=CLAIMS | {"Host": "inner.example"})
    told = [agent.seen[0].headers[name] for name in CLAIMS] + [reply.headers["Location"]]
    if proxies == ["127.0.0.1"]:
        expected = ["203.0.113.9, 127.0.0.1", "chat.example", "https", "ada", None, None]
        assert told == [*expected, "https://chat.example/open/b"]
    else:
        expected = ["127.0.0.1", "inner.example", "http", None, None, None]
        assert told == [*expected, "http://inner.example/open/b"]


def test_serve_goes_out_through_the_policys_proxy(lab):
    proxy, site, secure = Proxy(), lab.server(), lab.server(tls=True)
    lab.cleanup.callback(proxy.close)
    places = [f"site.test:{site.port}", f"site.test:{secure.port}", f"other.test:{site.port}"]
    way_out = {
        "url": f"http://ada@127.0.0.1:{proxy.port}",
        "password": {"env": "PASSWORD"},
        "no_proxy": ["other.test"],
    }
    gate = lab.gate({"PASSWORD": "p@ss"}, upstream_proxy=way_out, egress={"allow": places})
    for scheme, place in zip(["http", "https", "http"], places, strict=True):
        assert gate.client.get(f"{scheme}://{place}").text == "ok"
    assert_refused(gate.client.get(f"http://db.test:{site.port}"), "destination_not_listed")
    assert proxy.targets == places[:2]
    assert proxy.heard.count(base64.b64encode(b"ada:p@ss")) == 2


@pytest.mark.parametrize(
    ("policy", "error"),
    [
        ({"listen": {"http": "127.0.0.1:0"}}, "needs agent.upstream"),
        ({"agent": {"upstream": "http://127.0.0.1:1"}}, "set listen.http"),
        ({"agent": {"trusted_proxies": ["ingress"]}}, "neither an address nor a CIDR"),
        ({"upstream_proxy": {"url": "http://a:hunter2@b"}}, "holds a password"),
        ({"upstream_proxy": {"url": "http://b", "password": {"env": "P"}}}, "needs a user"),
        ({"upstream_proxy": {"url": "ftp://b"}}, "not ftp://"),
    ],
)
def test_check_names_what_is_wrong(lab, policy, error):
    done = cli("check", "-p", lab.write("policy.yaml", {"version": 1, **policy}))
    assert done.returncode == 2
    assert error in done.stderr
    assert "hunter2" not in done.stderr
