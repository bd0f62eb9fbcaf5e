"""What the MCP and A2A tests share."""

from checks import STATUS

from lab import Pair
from lab.asgi import AsgiServer


def request(method, id=1, /, **params):
    return {"jsonrpc": "2.0", "id": id, "method": method, "params": params}


def result(value, id=1):
    return {"jsonrpc": "2.0", "id": id, "result": value}


def assert_rpc_refused(reply, code, mentioning="", status=None):
    expected = (status or STATUS.get(code, 403), code)
    assert (reply.status_code, reply.headers.get("ATN-Denied")) == expected, reply.text
    assert reply.json()["id"] == 1
    assert code in reply.json()["error"]["message"]
    assert mentioning in reply.json()["error"]["message"]


def serve(lab, make_app):
    server = AsgiServer()
    server.start(make_app(f"http://127.0.0.1:{server.port}"))
    lab.cleanup.callback(server.close)
    return server


def pair_with(lab, agent, /, peer=None, **callee):
    """Agents a and c may call b, which is `agent`."""
    callee.setdefault("trust", [lab.pin(name, grant=["*"]) for name in "ac"])
    site = lab.server()
    gate = lab.agent("b", agent, egress={"allow": [f"site.test:{site.port}"]}, **callee)
    pair = Pair(lab.caller("a", "b", peer), gate, agent, lab.origin("b"))
    pair.site = site
    return pair


def is_bound(pair):
    """Whether a capability that forbids external calls binds the callee's agent."""
    before = len(pair.site.seen)
    reply = pair.callee.client.get(f"http://site.test:{pair.site.port}/")
    is_refused = reply.headers.get("ATN-Denied") == "external_calls_forbidden"
    assert len(pair.site.seen) == before + (not is_refused)
    return is_refused
