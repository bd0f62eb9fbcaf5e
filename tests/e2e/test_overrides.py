"""A rule binds every spelling: of a method, and of an MCP server's path."""

import pytest
from checks import assert_refused, python_initiator
from metered import HELLO, Metered
from rpc import assert_rpc_refused, request, result

from lab.lab import READ, TASK


def overriding(method):
    """The query and the headers of each way to ask for it."""
    names = ("X-HTTP-Method-Override", "X-HTTP-Method", "X_Method_Override")
    queries = ("_method", "%5Fmethod", "$httpMethod")
    return [("", {name: method}) for name in names] + [
        (f"?{name}={method.lower()}", {}) for name in queries
    ]


@pytest.mark.parametrize(
    ("path", "method", "is_allowed"),
    [
        ("/x", "PATCH", True),
        ("/x", "GET", True),
        ("/x", "DELETE", False),
        ("/secret", "GET", False),
        ("/fixed", "PUT", False),
    ],
)
def test_an_overridden_call_passes_only_as_both_methods(lab, path, method, is_allowed):
    site = lab.server()
    at = f"site.test:{site.port}"
    gate = lab.gate(
        egress={"allow": [at], "deny": [f"GET {at}/secret*", f"DELETE {at}", f"POST {at}/fixed"]}
    )
    for query, headers in overriding(method):
        reply = gate.client.post(f"http://{at}{path}{query}", headers=headers)
        if is_allowed:
            assert (reply.text, site.seen[-1].path) == ("ok", path + query)
            assert headers.items() <= dict(site.seen[-1].headers).items()
        else:
            assert_refused(reply, "destination_not_listed")
    assert bool(site.seen) == is_allowed


def test_an_override_borrows_no_secret_and_avoids_no_rate_or_meter(lab):
    site, model = lab.server(), Metered(lab)
    at = f"site.test:{site.port}"
    allow = [
        {"to": f"GET {at}", "secret": {"env": "KEY"}},
        {"to": f"PUT {at}", "rate_limit": "1/day"},
        at,
        model.at,
    ]
    gate = model.start(egress={"allow": allow}, env={"KEY": "k" * 20}).gate
    assert_refused(gate.client.get(f"http://{at}/?_method=DELETE"), "out_of_scope")
    assert "ATN-Denied" in gate.client.get(f"http://{at}/?_method=TRACE").headers
    assert gate.client.put(f"http://{at}/").text == "ok"
    assert_refused(gate.client.post(f"http://{at}/?_method=PUT"), "rate_limited")
    chat = {"model": "m", "messages": HELLO}
    reply = gate.client.request("GET", f"{model.base}/v1/chat/completions?_method=POST", json=chat)
    assert reply.status_code == 403 or gate.events("settled")
    assert (len(site.seen), len(model.server.seen)) == (1, len(gate.events("settled")))


def test_a_peers_override_is_held_to_the_routes_of_both_methods(lab):
    def route(method, capability, action):
        resource = "task:x" if action == "execute" else "dataset:public/x"
        return {
            "match": f"{method} /x",
            "capability": capability,
            "action": action,
            "resource": resource,
        }

    agent, run = lab.server(), ("task-execute", "execute")
    routes = [route("POST", *run), route("PATCH", *run), route("GET", "data-read", "read")]
    policy = {"routes": routes, "capabilities": [READ, TASK], "agent": {"public": ["GET /open"]}}
    lab.agent("b", agent, trust=[lab.pin("a", grant=["*"])], **policy)
    peer = python_initiator(lab)
    peer.shake_hands(capability_ids=["task-execute"])
    for method in ("GET", "DELETE"):
        for query, headers in overriding(method):
            assert_refused(peer.call(f"/x{query}", "POST", headers=headers), "out_of_scope")
    assert_refused(lab.direct("b").get("/open?_method=DELETE"), "session_required")
    assert not agent.seen
    assert peer.call("/x", "POST", headers={"X-HTTP-Method-Override": "PATCH"}).text == "ok"


@pytest.mark.parametrize("wider", [{}, {"rate_limit": "1000/min"}, {"secret": {"env": "KEY"}}])
@pytest.mark.parametrize("order", [1, -1])
def test_tools_binds_each_path_of_the_endpoint_and_check_warns_of_the_rest(lab, wider, order):
    site = lab.server(lambda exchange: exchange.reply(result({})))
    at = f"site.test:{site.port}"
    allow = [{"to": f"{at}/mcp", "api": "mcp", "tools": ["search"]}, {"to": at, **wider}]
    gate = lab.gate({"KEY": "k" * 20}, egress={"allow": allow[::order]})
    for path in ("/mcp", "/mcp/", "/MCP", "//mcp", "/mcp.json", "/mcp/x", "/%6Dcp"):
        reply = gate.client.post(f"http://{at}{path}", json=request("tools/call", name="erase"))
        assert reply.headers.get("ATN-Denied") in ("out_of_scope", "malformed"), path
    assert_rpc_refused(reply, "out_of_scope", "erase")
    assert not site.seen
    assert gate.client.post(
        f"http://{at}/mcp/", json=request("tools/call", name="search")
    ).is_success
    assert gate.client.post(f"http://{at}/mcpanel", content="anything").is_success
    done = gate.command("check")
    assert "not held to `tools`" in done.stdout + done.stderr


def test_a_wider_mcp_rule_takes_no_spelling_from_a_narrower_one(lab):
    site = lab.server(lambda exchange: exchange.reply(result({})))
    at = f"http://site.test:{site.port}/mcp"
    allow = [{"to": f"{at}/admin", "api": "mcp", "tools": []}, {"to": f"{at}/*", "api": "mcp"}]
    gate, call = lab.gate(egress={"allow": allow}), request("tools/call", name="erase")
    for path in ("/admin/", "/ADMIN", "/admin.json"):
        assert_rpc_refused(gate.client.post(at + path, json=call), "out_of_scope", "erase")
    assert not site.seen
    assert gate.client.post(f"{at}/other", json=call).is_success
