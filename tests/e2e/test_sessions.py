"""Sessions between two gates, over time."""

import time

from checks import assert_refused, python_initiator, read_until_cut, ticks

from lab import Exchange, at_once
from lab.lab import READ


def test_a_session_in_use_is_renewed_with_no_failed_call(lab):
    pair = lab.pair(peer={"duration": "3s"})
    deadline = time.monotonic() + 7

    def keep_calling(_):
        statuses = set()
        while time.monotonic() < deadline:
            # A body without a length is never resent, so a lapsed session would show.
            statuses.add(pair.call("/tasks/x", "POST", content=iter([b"x"])).status_code)
            time.sleep(0.02)
        return statuses

    assert at_once(3, keep_calling) == [{200}] * 3
    assert len({exchange.headers["ATN-Session-Id"] for exchange in pair.agent.seen}) >= 3
    assert not pair.callee.events("decision", verdict="refuse")


def test_a_stream_moves_to_the_renewed_session(lab):
    pair = lab.pair(peer={"duration": "2s"})
    pair.agent.answer = lambda exchange: exchange.stream(ticks(55))
    assert pair.call("/data/public/x").text.endswith("data: 54\n\n")


def test_a_stream_is_cut_when_its_session_ends_without_renewal(lab):
    agent = lab.server(lambda exchange: exchange.stream(ticks(300)))
    lab.agent("b", agent, trust=[lab.pin("a", grant=["*"])])
    initiator = python_initiator(lab)
    initiator.shake_hands(duration_seconds=2)
    with initiator.client.stream("GET", "/data/public/x", headers=initiator.headers) as reply:
        text, is_whole = read_until_cut(reply)
    assert "session has ended" in text
    assert not is_whole


def test_artifacts_are_signed_again_before_they_expire(lab):
    short = {"artifact_lifetime": "6s"}
    pair = lab.pair({"agent": short}, agent=short)
    indexes, client, deadline = set(), lab.direct("b"), time.monotonic() + 8
    while time.monotonic() < deadline:
        assert pair.call("/data/public/x").text == "ok"
        indexes.add(client.get("/.well-known/atn").text)
        time.sleep(0.1)
    assert len(indexes) >= 3


def test_each_request_on_a_connection_stands_on_its_own_token(lab):
    pair = lab.pair()
    peer = python_initiator(lab)
    sessions = []
    for _ in range(2):
        peer.shake_hands()
        sessions.append((peer.receipt["session_id"], peer.headers))
    connections = set()
    for session, headers in sessions * 2:
        peer.headers = headers
        reply = peer.call("/data/public/x")
        assert pair.agent.seen[-1].headers["ATN-Session-Id"] == session
        connections.add(reply.extensions["network_stream"].get_extra_info("client_addr"))
    assert len(connections) == 1
    for headers in ({}, {"ATN-Session-Token": "another"}):
        peer.headers = headers
        assert peer.call("/data/public/x").headers["ATN-Denied"] == "session_required"
    assert len(pair.agent.seen) == 4


def test_an_agent_cannot_pose_as_its_gate(lab):
    pair = lab.pair()
    pair.agent.answer = lambda exchange: exchange.reply(
        b"no", 401, {"ATN-Denied": "session_required"}
    )
    reply = pair.call("/tasks/x", "POST")
    assert (reply.status_code, reply.headers.get("ATN-Denied"), len(pair.agent.seen)) == (
        401,
        None,
        1,
    )


def test_a_peer_is_not_told_where_a_dead_agent_lives(lab):
    pair = lab.pair()
    pair.agent.close()
    reply = pair.call("/data/public/x")
    assert reply.status_code == 502
    assert str(pair.agent.port) not in reply.text


def test_a_tightened_policy_binds_the_sessions_from_before_the_restart(lab):
    pair = lab.pair(capabilities=[READ])
    assert pair.call("/data/public/x").text == "ok"
    pair.callee.restart(capabilities=[READ | {"resources": ["dataset:public/y"]}])
    assert_refused(pair.call("/data/public/x"), "out_of_scope")
    assert len(pair.agent.seen) == 1
    assert pair.call("/data/public/y").text == "ok"


def test_the_standing_scope_binds_calls_to_peers(lab):
    pair = lab.pair({"egress": {"deny": [f"{lab.origin('b')}/tasks/*"], "rate_limit": "1/h"}})
    assert_refused(pair.call("/tasks/x"), "destination_not_listed")
    assert pair.call("/data/public/x").text == "ok"
    assert_refused(pair.call("/data/public/x"), "rate_limited")
    assert len(pair.agent.seen) == 1


def test_a_body_that_the_agent_ignores_cannot_become_its_next_request(lab, monkeypatch):
    monkeypatch.setattr(Exchange, "read", lambda _: None)
    pair = lab.pair(agent={"public": ["/healthz"]})
    smuggled = b"POST /tasks/x HTTP/1.1\r\nATN-Peer: forged\r\n\r\n"
    for method in ("GET", "POST"):
        lab.direct("b").request(method, "/healthz", content=smuggled)
    pair.call("/data/public/x", content=smuggled)
    pair.call("/data/public/y")
    assert [e.path for e in pair.agent.seen] == ["/healthz"] * 2 + [
        "/data/public/x",
        "/data/public/y",
    ]


def test_the_peer_does_not_choose_the_agents_host_and_redirects_stay_public(lab):
    pair = lab.pair(agent={"public": ["/old"]})
    pair.agent.answer = lambda e: e.reply(
        b"", 307, {"Location": f"https://{e.headers['Host']}/new?a"}
    )
    reply = lab.direct("b").get("/old", headers={"Host": "admin.internal"})
    assert reply.headers["Location"] == f"{pair.url}/new?a"
    assert "admin.internal" not in str(pair.agent.seen[0].headers)


def test_a_first_call_to_a_public_route_countersigns_too(lab):
    pair = lab.pair(agent={"public": ["GET /data/public/x"]})
    assert pair.call("/data/public/x").text == "ok"
    assert pair.call("/tasks/x", "POST", content=iter([b"never resent"])).text == "ok"
