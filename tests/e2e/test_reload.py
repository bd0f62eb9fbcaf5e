"""A policy, a certificate or a secret that changes under a running gate."""

import json
import shutil
import signal
import socket
import threading
from concurrent.futures import ThreadPoolExecutor

import httpx
import pytest
from checks import assert_cut, assert_refused, feed, python_initiator, read_until_cut
from metered import Metered

from lab import eventually
from lab.lab import READ, TASK
from lab.pki import Pki, trusting


def with_site(lab):
    site = lab.server()
    gate = lab.gate(egress={"allow": [f"site.test:{site.port}"]})
    return gate, site, f"http://site.test:{site.port}/"


def reload(gate, **changes):
    answer = gate.reload(**changes)
    assert answer["event"] == "reloaded", answer


def is_stale(gate):
    page = httpx.get(f"{gate.health}/metrics", trust_env=False).text
    return {"0": False, "1": True}[page.split("\natn_gate_policy_stale ")[1].split()[0]]


def mount(folder, version, files):
    """Changes files as the kubelet does: it fills a new folder, and swaps one link."""
    (folder / version).mkdir(parents=True)
    for name, content in files.items():
        (folder / version / name).write_text(content)
    (folder / "..data_tmp").symlink_to(version)
    (folder / "..data_tmp").replace(folder / "..data")
    for name in files:
        if not (folder / name).is_symlink():
            (folder / "..link").symlink_to(f"..data/{name}")
            (folder / "..link").replace(folder / name)


def assert_reload_unlists(gate, site, url):
    """Once the gate has reloaded, the site gets no call after the one that it has had."""
    eventually(lambda: gate.events("reloaded"))
    assert_refused(gate.client.get(url), "destination_not_listed")
    assert len(site.seen) == 1


def test_a_changed_file_is_loaded_without_a_signal(lab):
    gate, site, url = with_site(lab)
    assert gate.client.get(url).text == "ok"
    gate.file.write_text(json.dumps(gate.policy | {"egress": {}}))
    assert_reload_unlists(gate, site, url)


def test_a_config_maps_swap_of_links_is_noticed(lab):
    gate, site, url = with_site(lab)
    gate.kill()
    mount(gate.folder, "..one", {gate.file.name: json.dumps(gate.policy)})
    gate.start()
    assert gate.client.get(url).text == "ok"
    mount(gate.folder, "..two", {gate.file.name: json.dumps(gate.policy | {"egress": {}})})
    shutil.rmtree(gate.folder / "..one")
    assert_reload_unlists(gate, site, url)


def test_sighup_loads_even_a_policy_that_has_not_changed(lab):
    gate, _, url = with_site(lab)
    gate.process.send_signal(signal.SIGHUP)
    eventually(lambda: gate.events("reloaded"))
    assert gate.client.get(url).text == "ok"


def test_reloads_fail_no_request_and_drop_no_connection(lab):
    site = lab.server(tls=True)
    pair = lab.pair({"egress": {"allow": [f"site.test:{site.port}"]}})
    done, counts = threading.Event(), [0, 0, 0]
    urls = [f"https://site.test:{site.port}/", f"{pair.url}/tasks/x", f"{pair.url}/tasks/y"]

    def keep_calling(number):
        connections = set()
        with pair.caller.new_client() as client:
            while not done.is_set():
                # A body without a length is never resent, so no retry can hide a failure.
                reply = client.post(urls[number], content=iter([b"x"]))
                assert reply.text == "ok"
                connections.add(reply.extensions["network_stream"])
                counts[number] += 1
        return len(connections)

    def let_each_call():
        before = list(counts)
        eventually(lambda: all(calls[n].done() or counts[n] > before[n] + 1 for n in range(3)))

    with ThreadPoolExecutor(3) as pool:
        calls = [pool.submit(keep_calling, number) for number in range(3)]
        try:
            for number, gate in enumerate([pair.caller, pair.callee] * 4):
                let_each_call()
                reload(gate, hosts=gate.policy["hosts"] | {f"n{number}.test": "127.0.0.1"})
            let_each_call()
        finally:
            done.set()
        assert [call.result() for call in calls] == [1, 1, 1]
    assert len(pair.agent.seen) == counts[1] + counts[2]


def test_a_renewed_certificate_is_shown_to_new_connections_and_old_ones_go_on(lab):
    def mount_pki(version, pki):
        files = {"tls.crt": pki.cert.read_text(), "tls.key": pki.key.read_text()}
        mount(lab.folder / "tls", version, files)

    renewed = Pki(lab.folder / "renewed")
    mount_pki("..one", lab.pki)
    tls = {"cert": str(lab.folder / "tls/tls.crt"), "key": str(lab.folder / "tls/tls.key")}
    gate = lab.agent("b", lab.server(), tls=tls, agent={"public": ["/open"]})
    old = lab.direct("b")
    assert old.get("/open").text == "ok"
    mount_pki("..two", renewed)
    eventually(lambda: gate.events("reloaded"))
    assert lab.direct("b", trusting(renewed.ca)).get("/open").text == "ok"
    assert old.get("/open").text == "ok"
    with pytest.raises(httpx.ConnectError, match="CERTIFICATE_VERIFY_FAILED"):
        lab.direct("b").get("/open")


def test_a_certificate_that_is_renewed_ahead_of_its_key_waits_for_it(lab):
    original, renewed = Pki(lab.folder / "own"), Pki(lab.folder / "renewed")
    tls = {"cert": str(original.cert), "key": str(original.key)}
    gate = lab.agent("b", lab.server(), tls=tls, agent={"public": ["/open"]})
    renewed.cert.replace(original.cert)
    eventually(lambda: gate.events("reload_failed") or gate.events("reloaded"))
    assert lab.direct("b", trusting(original.ca)).get("/open").text == "ok"
    renewed.key.replace(original.key)
    eventually(lambda: gate.events("reloaded"))
    assert lab.direct("b", trusting(renewed.ca)).get("/open").text == "ok"


def test_a_root_that_is_taken_out_is_no_longer_trusted(lab):
    site = lab.server(tls=True)
    roots = lab.write("roots.pem", lab.pki.ca.read_text())
    gate = lab.gate(egress={"allow": [f"site.test:{site.port}"]}, tls={"extra_roots": [roots]})
    assert gate.client.get(f"https://site.test:{site.port}/").text == "ok"
    lab.write("roots.pem", Pki(lab.folder / "other").ca.read_text())
    eventually(lambda: gate.events("reloaded"))
    assert gate.client.get(f"https://site.test:{site.port}/").status_code == 502
    assert len(site.seen) == 1


def test_a_swapped_secret_is_sent_from_the_next_call_on(lab):
    site, folder = lab.server(), lab.folder / "secret"
    mount(folder, "..one", {"key": "one"})
    rule = {"to": f"site.test:{site.port}", "secret": {"file": str(folder / "key")}}
    gate = lab.gate(egress={"allow": [rule]})
    gate.client.get(f"http://site.test:{site.port}/")
    mount(folder, "..two", {"key": "two"})
    gate.client.get(f"http://site.test:{site.port}/")
    assert [request.headers["Authorization"] for request in site.seen] == [
        "Bearer one",
        "Bearer two",
    ]


@pytest.mark.parametrize(
    ("fault", "why"),
    [
        ({"egres": {}}, "egres"),
        ({"tls": {"extra_roots": ["absent.pem"]}}, "absent.pem"),
        ({"listen": {"outbound": "127.0.0.1:0"}}, "listen has changed, which takes a restart"),
        ({"audit": {"stdout": True}}, "audit has changed, which takes a restart"),
    ],
)
def test_a_policy_at_fault_is_refused_whole_until_it_is_mended(lab, fault, why):
    gate, site, url = with_site(lab)
    good, other = dict(gate.policy), f"http://other.test:{site.port}/"
    moved = {"allow": [f"other.test:{site.port}"]}
    answer = gate.reload(egress=moved, **fault)
    assert answer["event"] == "reload_failed"
    assert why in answer["detail"]
    assert gate.status()["policy"]["error"] == answer["detail"]
    assert why in gate.command("status").stdout.split("NOT in force")[1]
    assert is_stale(gate)
    assert httpx.get(f"{gate.health}/readyz", trust_env=False).status_code == 200
    assert_refused(gate.client.get(other), "destination_not_listed")
    assert not site.seen
    assert gate.client.get(url).text == "ok"

    gate.policy = good
    reload(gate, egress=moved)
    assert (gate.status()["policy"]["error"], is_stale(gate)) == (None, False)
    assert gate.client.get(other).text == "ok"


def test_a_policy_that_vanishes_stays_in_force_and_is_watched_for(lab):
    gate, site, url = with_site(lab)
    gate.file.unlink()
    assert gate.file.name in eventually(lambda: gate.events("reload_failed"))[0]["detail"]
    assert gate.client.get(url).text == "ok"
    gate.file.write_text(json.dumps(gate.policy | {"egress": {}}))
    assert_reload_unlists(gate, site, url)


def test_another_key_for_the_agent_takes_a_restart(lab):
    pair = lab.pair()
    lab.write("b.jwk", lab.key("c").export())
    assert "restart" in eventually(lambda: pair.callee.events("reload_failed"))[0]["detail"]
    assert pair.call("/data/public/x").text == "ok"


def test_a_reload_refills_no_rate_and_forgets_no_spend(lab):
    site = lab.server()
    rule, url = {"to": f"site.test:{site.port}"}, f"http://site.test:{site.port}/"
    allow = [rule | {"rate_limit": "1/h"}]
    model = Metered(lab).start({"max_tokens": 5000}, {"allow": allow})
    gate = model.gate
    assert gate.client.get(url).text == "ok"
    assert model.chat().status_code == 200
    spent = eventually(model.charged)
    tighter = {"allow": ["other.test", *allow], "budget": {"max_tokens": spent}}
    reload(gate, egress=gate.policy["egress"] | tighter)
    assert_refused(gate.client.get(url), "rate_limited")
    assert_refused(model.chat(), "budget_exhausted")
    assert (len(site.seen), len(model.server.seen)) == (1, 1)


def test_a_narrowed_capability_binds_a_live_session(lab):
    pair = lab.pair()
    assert pair.call("/data/public/x").text == "ok"
    reload(pair.callee, capabilities=[READ | {"resources": ["dataset:public/y"]}, TASK])
    assert_refused(pair.call("/data/public/x"), "out_of_scope")
    assert len(pair.agent.seen) == 1
    assert pair.call("/data/public/y").text == "ok"
    assert len({request.headers["ATN-Session-Id"] for request in pair.agent.seen}) == 2


@pytest.mark.parametrize(
    "change",
    [{"trust": []}, {"refusals": [{"id": "data-read"}]}, {"sessions": {"max_duration": "1m"}}],
    ids=["trust", "refusals", "max_duration"],
)
def test_a_session_ends_with_its_stream_when_its_grounds_change(lab, change):
    agent = lab.server()
    gate = lab.agent("b", agent, trust=[lab.pin("a", grant=["*"])])
    initiator, _ = python_initiator(lab), feed(lab, agent)
    initiator.shake_hands()
    with initiator.client.stream("GET", "/data/public/x", headers=initiator.headers) as reply:
        reload(gate, **change)
        assert_cut(reply)
    assert_refused(initiator.call("/data/public/x"), "session_required")
    assert (len(agent.seen), gate.status()["sessions"]) == (1, [])


def test_a_caller_that_no_longer_trusts_its_peer_cuts_the_stream_and_calls_no_more(lab):
    pair = lab.pair()
    feed(lab, pair.agent)
    with pair.caller.client.stream("GET", f"{pair.url}/data/public/x") as reply:
        reload(pair.caller, trust=[lab.pin("b") | {"thumbprint": lab.key("c").thumbprint()}])
        assert_cut(reply)
    assert_refused(pair.call("/data/public/x"), "handshake_failed")
    assert len(pair.agent.seen) == 1


def test_a_capability_in_force_loses_the_calls_that_it_may_no_longer_make(lab):
    site = lab.server()
    task, url = TASK | {"external_calls": "free"}, f"http://site.test:{site.port}/"
    pair = lab.pair(capabilities=[task], egress={"allow": [f"site.test:{site.port}"]})
    with pair.in_force():
        assert pair.callee.client.get(url).text == "ok"
        reload(pair.callee, capabilities=[TASK])
        assert_refused(pair.callee.client.get(url), "external_calls_forbidden")
    assert len(site.seen) == 1


def test_a_capability_in_force_is_not_widened(lab):
    site = lab.server()
    pair = lab.pair(capabilities=[TASK], egress={"allow": [f"site.test:{site.port}"]})
    with pair.in_force():
        reload(pair.callee, capabilities=[TASK | {"external_calls": "free"}])
        reply = pair.callee.client.get(f"http://site.test:{site.port}/")
    assert_refused(reply, "external_calls_forbidden")
    assert not site.seen


def test_a_new_first_trust_entry_does_not_refill_anothers_budget(lab):
    model, entry = Metered(lab), lab.pin("a", grant=["*"], budget={"max_tokens": 5000})
    pair = lab.pair(trust=[entry], egress={"models": [model.rule]})
    model.gate = pair.callee
    with pair.in_force():
        model.chat()
    spent = eventually(model.charged)
    reload(pair.callee, trust=[lab.pin("c", grant=["*"]), entry])
    with pair.in_force():
        model.chat()
    eventually(lambda: model.charged() == 2 * spent)
    assert [budget["spent"] for budget in pair.callee.status()["budgets"]] == [2 * spent]


def test_a_capability_in_force_that_had_no_budget_is_held_to_a_new_one(lab):
    model = Metered(lab)
    pair = lab.pair(capabilities=[TASK], egress={"models": [model.rule]})
    with pair.in_force():
        reload(pair.callee, capabilities=[TASK | {"resource_bounds": {"max_tokens": 1}}])
        assert_refused(model.chat(pair.callee), "budget_exhausted")
    assert not model.server.seen


def test_a_capability_in_force_is_held_to_its_smaller_budget(lab):
    model = Metered(lab)
    task = TASK | {"resource_bounds": {"max_tokens": 5000}}
    pair = lab.pair(capabilities=[task], egress={"models": [model.rule]})
    model.gate = pair.callee
    with pair.in_force():
        assert [model.chat().status_code for _ in range(8)] == [200] * 8
        eventually(lambda: len(pair.callee.events("settled")) == 8)
        bounds = {"max_tokens": model.charged()}
        reload(pair.callee, capabilities=[TASK | {"resource_bounds": bounds}])
        assert_refused(model.chat(), "budget_exhausted")
    assert len(model.server.seen) == 8


def test_an_open_stream_is_cut_once_its_destination_is_off_the_list(lab):
    gate, site, url = with_site(lab)
    events = feed(lab, site)
    with gate.client.stream("GET", url) as reply:
        reload(gate, egress={})
        events.put(b"data: too late\n\n")
        assert_cut(reply, "destination_not_listed")


def test_what_observe_mode_let_through_is_cut_once_the_gate_enforces(lab):
    site = lab.server()
    egress = {"allow": [f"site.test:{site.port}"], "external_calls": "forbidden"}
    gate = lab.gate(mode="observe", egress=egress)
    feed(lab, site)
    with gate.client.stream("GET", f"http://site.test:{site.port}/") as reply:
        assert reply.status_code == 200
        reload(gate, mode="enforce")
        assert_cut(reply, "external_calls_forbidden")


def open_pipe(lab, kind):
    """A gate, its only rule, and both ends of a tunnel or WebSocket through it."""
    listener = lab.cleanup.enter_context(socket.create_server(("127.0.0.1", 0)))
    listener.settimeout(30)
    rule = {"to": f"site.test:{listener.getsockname()[1]}", "inspect": kind != "tunnel"}
    gate = lab.gate(egress={"allow": [rule]})
    near = lab.cleanup.enter_context(gate.tunnel(rule["to"]))
    upgrade = "Connection: Upgrade\r\nUpgrade: websocket\r\n\r\n"
    near.sendall(f"GET / HTTP/1.1\r\nHost: {rule['to']}\r\n{upgrade}".encode())
    far = lab.cleanup.enter_context(listener.accept()[0])
    far.settimeout(30)
    assert far.recv(9999).endswith(b"\r\n\r\n")
    far.sendall(f"HTTP/1.1 101 Switching Protocols\r\n{upgrade}".encode())
    assert near.recv(9999).startswith(b"HTTP/1.1 101")
    return gate, rule, near, far


@pytest.mark.parametrize(
    ("kind", "change"), [("tunnel", "denied"), ("tunnel", "inspected"), ("websocket", "denied")]
)
def test_a_tunnel_or_websocket_lasts_until_a_policy_would_refuse_it(lab, kind, change):
    gate, rule, near, far = open_pipe(lab, kind)
    reload(gate, egress={"allow": ["other.test", rule]})
    near.sendall(b"still open")
    assert far.recv(99) == b"still open"

    denied = {"allow": [rule], "deny": ["site.test"]}
    reload(gate, egress=denied if change == "denied" else {"allow": [rule["to"]]})
    assert (far.recv(99), near.recv(99)) == (b"", b"")
    assert eventually(lambda: gate.events("decision", verdict="cut", code="destination_not_listed"))


@pytest.mark.parametrize("side", ["caller", "callee"])
def test_an_unrelated_change_leaves_sessions_and_streams_alone(lab, side):
    pair = lab.pair()
    gate, usual, events = getattr(pair, side), pair.agent.answer, feed(lab, pair.agent)
    with pair.caller.client.stream("GET", f"{pair.url}/data/public/x") as reply:
        pair.agent.answer = usual
        trust = [lab.pin("c", grant=["data-read"]), *gate.policy["trust"]]
        reload(gate, trust=trust, egress={"allow": ["other.test"]})
        assert pair.call("/data/public/y").text == "ok"
        events.put(b"data: last\n\n")
        events.put(None)
        assert read_until_cut(reply) == ("data: first\n\ndata: last\n\n", True)
    assert len({request.headers["ATN-Session-Id"] for request in pair.agent.seen}) == 1
    assert len(gate.status()["sessions"]) == 1


def test_a_route_that_is_no_longer_public_loses_its_stream(lab):
    agent = lab.server()
    gate = lab.agent("b", agent, agent={"public": ["/feed"]})
    feed(lab, agent)
    with lab.direct("b").stream("GET", "/feed") as reply:
        reload(gate, agent=gate.policy["agent"] | {"public": []})
        assert_cut(reply, "no longer public")
    assert_refused(lab.direct("b").get("/feed"), "session_required")
    assert len(agent.seen) == 1
