"""`approval: required` and `approve`: one of the agent's own calls waits for an approver."""

from concurrent.futures import ThreadPoolExecutor

import pytest
from checks import assert_refused
from market import Person, assert_log_sound, waiting
from metered import Metered
from rpc import assert_rpc_refused, request, result

from lab import cli, eventually


@pytest.fixture
def person(lab):
    return Person(lab)


def test_a_held_call_leaves_when_it_is_approved(lab, person):
    site = lab.server()
    at = f"site.test:{site.port}"
    allow = [at, {"to": f"POST {at}/pay", "approval": "required"}]
    gate = lab.gate(approvers=[person.did], approvals={"hold": "50s"}, egress={"allow": allow})
    with ThreadPoolExecutor(1) as pool:
        reply = pool.submit(gate.client.post, f"http://{at}/pay", content=b"ten")
        (question,) = eventually(lambda: waiting(gate))
        assert site.connections == 0
        assert gate.client.get(f"http://{at}/pay").text == "ok"
        person.approve(gate, question)
        assert reply.result().text == "ok"
    assert [seen.body for seen in site.seen] == [b"", b"ten"]
    assert_log_sound(gate)


def test_an_approval_covers_one_call_with_that_body(lab, person):
    model = Metered(lab, approval="required")
    model.start(approvers=[person.did], approvals={"hold": "0s"})
    assert_refused(model.chat(), "approval_required")
    person.approve(model.gate, *waiting(model.gate))
    assert_refused(model.chat(max_tokens=5), "approval_required")
    assert model.chat().status_code == 200
    assert_refused(model.chat(), "approval_required")
    assert len(model.server.seen) == 1


def test_a_tool_waits_and_its_retry_may_have_a_new_id(lab, person):
    server = lab.server(lambda exchange: exchange.reply(result({})))
    url = f"http://site.test:{server.port}/mcp"
    rule = {"to": url, "api": "mcp", "tools": ["search"], "approve": ["send"]}
    gate = lab.gate(approvers=[person.did], approvals={"hold": "0s"}, egress={"allow": [rule]})

    def call(name, number=1, to="a"):
        more = {"arguments": {"to": to}, "_meta": {"progressToken": number}}
        return gate.client.post(url, json=request("tools/call", number, name=name, **more))

    assert call("search").status_code == 200
    assert_rpc_refused(call("delete"), "out_of_scope")
    assert_rpc_refused(call("send"), "approval_required")
    person.approve(gate, *waiting(gate))
    assert_rpc_refused(call("send", to="b"), "approval_required")
    assert call("send", 2).status_code == 200
    assert_rpc_refused(call("send"), "approval_required")
    assert [seen.json()["params"]["name"] for seen in server.seen] == ["search", "send"]


@pytest.mark.parametrize("wider", ["internal", "allow"])
def test_no_tunnel_gets_round_an_approval(lab, person, wider):
    site = lab.server(tls=True)
    at = f"site.test:{site.port}"
    egress = {"internal": [], "allow": [{"to": f"{at}/pay", "approval": "required"}]}
    egress[wider].insert(0, at if wider == "internal" else {"to": at, "inspect": False})
    gate = lab.gate(approvers=[person.did], approvals={"hold": "0s"}, egress=egress)
    assert_refused(gate.client.post(f"https://{at}/pay"), "approval_required")
    assert site.connections == 0


@pytest.mark.parametrize(
    ("rule", "message"),
    [
        ({"approval": "required"}, "needs `approvers`"),
        ({"approval": "required", "inspect": False}, "hides requests"),
        ({"approve": ["x"]}, "approve needs api: mcp"),
    ],
)
def test_an_approval_that_could_not_be_given_is_an_error(lab, rule, message):
    policy = {"version": 1, "egress": {"allow": [{"to": "a.test", **rule}]}}
    assert message in cli("check", "-p", lab.write("policy.yaml", policy)).stderr
