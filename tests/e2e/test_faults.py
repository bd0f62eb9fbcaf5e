"""Crashes, outages, stalls and floods: nothing gets through, no spend is lost and nothing hangs."""

import errno
import itertools
import random
import socket
import subprocess
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import httpx
import pytest
from checks import assert_refused, assert_rejected, python_initiator, python_responder
from market import assert_log_sound
from metered import Metered

from lab import at_once, eventually
from lab.pki import trusting


def outcome(call):
    """The refusal's code, or else the status; None if the connection broke. A hang is an error."""
    try:
        reply = call()
    except (httpx.NetworkError, httpx.RemoteProtocolError, httpx.ProxyError):
        return None
    return reply.headers.get("ATN-Denied", reply.status_code)


class Load:
    """Repeats a call on several threads for as long as its `with` block lasts."""

    def __init__(self, call, threads=4):
        self.call, self.threads = call, threads
        self.outcomes, self.over = [], threading.Event()

    def __enter__(self):
        self.pool = ThreadPoolExecutor(self.threads)
        self.runs = [self.pool.submit(self.run) for _ in range(self.threads)]
        return self

    def run(self):
        while not self.over.wait(0.005):
            self.outcomes.append(outcome(self.call))

    def until(self, wanted, times=8):
        since = len(self.outcomes)
        eventually(lambda: self.outcomes[since:].count(wanted) >= times)

    def __exit__(self, *_):
        self.over.set()
        self.pool.shutdown()
        for run in self.runs:
            run.result()


def account(gate):
    (tokens,) = gate.status()["budgets"]
    return tokens


def assert_nothing_forgotten(model):
    billed, tokens = model.provider.billed, account(model.gate)
    assert 0 < billed <= tokens["spent"] + tokens["held"]


@pytest.mark.parametrize("seed", [1, 2])
def test_kills_at_random_moments_forget_no_spend_and_leave_a_sound_log(lab, seed):
    chance, budget = random.Random(seed), 50_000
    model = Metered(lab).start({"max_tokens": budget})
    model.provider.wants, model.provider.pause = 1000, 0.002

    def work(number):
        if number == 0:
            eventually(lambda: len(model.server.seen) >= moment)
            time.sleep(chance.uniform(0, 0.004))
            return model.gate.kill()
        options = {"stream": True, "max_tokens": 20} if number % 2 else {"max_tokens": 1000}
        return [outcome(lambda: model.chat(**options)) for _ in range(4)]

    outcomes = set()
    for _ in range(5):
        moment = len(model.server.seen) + chance.randint(2, 12)
        outcomes.update(*at_once(5, work)[1:])
        model.gate.start()
        assert_nothing_forgotten(model)
    assert outcomes == {200, None}

    while (reply := model.chat()).is_success:
        pass
    assert_refused(reply, "budget_exhausted")
    assert model.provider.billed <= account(model.gate)["spent"] <= budget
    assert_log_sound(model.gate)


class Disk:
    """A small file system, in a mount namespace of its own, for the first gate's state folder."""

    def __init__(self, lab, monkeypatch):
        (point := lab.folder / "disk").mkdir()
        script = 'mount -t tmpfs -o size=4m,mode=700 disk "$0" && echo mounted && read -r _'
        command = ["unshare", "--map-root-user", "--mount", "sh", "-c", script, point]
        holder = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE)
        lab.cleanup.enter_context(holder)
        assert holder.stdout.readline() == b"mounted\n"

        # This path leads there from inside the namespace and from outside.
        self.folder = Path(f"/proc/{holder.pid}/root{point}")
        (lab.folder / "gate-0").mkdir()
        (lab.folder / "gate-0/.atn-gate").symlink_to(self.folder)
        enter = ["nsenter", f"--target={holder.pid}", "--user", "--mount", "--preserve-credentials"]
        start = subprocess.Popen
        monkeypatch.setattr(
            subprocess, "Popen", lambda argv, **more: start([*enter, *argv], **more)
        )

    def fill(self):
        with pytest.raises(OSError, match=rf"Errno {errno.ENOSPC}\b"):
            (self.folder / "ballast").write_bytes(bytes(8 << 20))

    def clear(self):
        (self.folder / "ballast").unlink()


@pytest.mark.parametrize(
    ("on_failure", "is_killed"), [("refuse", False), ("continue", False), ("continue", True)]
)
def test_a_full_disk_stops_metered_calls_until_there_is_room(
    lab, monkeypatch, on_failure, is_killed
):
    disk = Disk(lab, monkeypatch)
    model = Metered(lab).start({"max_tokens": 10**9}, audit={"on_failure": on_failure})
    model.provider.wants = 1000
    with Load(lambda: model.chat(max_tokens=1000)) as load:
        load.until(200)
        disk.fill()
        load.until("store_unavailable")
        eventually(lambda: model.gate.events("audit_failed"))
    assert set(load.outcomes) == {200, "store_unavailable"}
    assert_refused(model.chat(), "store_unavailable")
    assert len(model.server.seen) == load.outcomes.count(200)

    if is_killed:
        model.gate.kill()
    disk.clear()
    if is_killed:
        model.gate.start()
    eventually(lambda: model.chat().is_success)
    eventually(lambda: account(model.gate)["held"] == 0)
    assert_nothing_forgotten(model)
    assert_log_sound(model.gate)
    model.gate.start()
    assert_nothing_forgotten(model)


def test_valkey_restarted_under_load_loses_no_spend_and_leaves_nothing_held(lab, valkey):
    model = Metered(lab).start({"max_tokens": 10**9}, **valkey.policy())
    model.provider.wants, model.provider.pause = 1000, 0.01
    with Load(lambda: model.chat(max_tokens=1000)) as load:
        for _ in range(2):
            load.until(200)
            valkey.stop()
            load.until("store_unavailable")
            valkey.start()
        load.until(200)
    assert set(load.outcomes) == {200, "store_unavailable"}
    assert len(model.server.seen) == load.outcomes.count(200)
    eventually(lambda: account(model.gate)["held"] == 0)
    assert_nothing_forgotten(model)


def test_reloads_under_metered_load_refill_nothing_and_lose_no_settlement(lab):
    model = Metered(lab).start({"max_tokens": 10**9})
    model.provider.pause = 0.001

    def bound(tokens):
        egress = {"models": [model.rule], "budget": {"max_tokens": tokens}}
        assert model.gate.reload(egress=egress)["event"] == "reloaded"

    with Load(lambda: model.chat(stream=True, max_tokens=20)) as load:
        for number in range(6):
            load.until(200, 2)
            bound(10**9 + number)
    assert set(load.outcomes) == {200}

    budget = model.provider.billed + 1000
    bound(budget)
    with Load(lambda: model.chat(stream=True, max_tokens=20)) as load:
        while "budget_exhausted" not in load.outcomes:
            bound(budget)
    assert set(load.outcomes) == {200, "budget_exhausted"}
    eventually(lambda: account(model.gate)["held"] == 0)
    assert model.provider.billed == account(model.gate)["spent"] <= budget


@pytest.mark.parametrize("loses_its_state", [False, True])
def test_calls_resume_when_the_peer_restarts_and_none_arrives_twice(lab, loses_its_state):
    pair, numbers = lab.pair(), itertools.count()
    with Load(lambda: pair.call(f"/tasks/{next(numbers)}", "POST", content=b"x")) as load:
        load.until(200)
        pair.callee.kill()
        eventually(lambda: load.outcomes[-1] != 200)
        for file in pair.callee.state.glob("state.db*") if loses_its_state else ():
            file.unlink()
        pair.callee.start()
        load.until(200)
    paths = [request.path for request in pair.agent.seen]
    assert len(set(paths)) == len(paths) >= load.outcomes.count(200)
    sessions = {request.headers["ATN-Session-Id"] for request in pair.agent.seen}
    assert None not in sessions
    assert len(sessions) == 1 + loses_its_state
    assert_log_sound(pair.caller)


def test_an_offer_outlives_a_kill_and_is_still_taken_only_once(lab):
    gate = lab.agent("b", lab.server(), trust=[lab.pin("a", grant=["*"])])
    initiator = python_initiator(lab)
    initiator.get_offer()
    gate.restart()
    initiator.get_receipt(accept := initiator.accept())
    gate.restart()
    assert_rejected(lambda: initiator.post(accept), "replay")
    assert initiator.call("/data/public/x").text == "ok"


@pytest.mark.parametrize("step", ["offer", "receipt"])
def test_a_peer_that_dies_mid_handshake_gets_no_call_until_it_is_back(lab, monkeypatch, step):
    responder = python_responder(lab)
    gate, url = lab.caller("a", "b"), f"{lab.origin('b')}/data/public/x"
    with monkeypatch.context() as dead:
        dead.setattr(responder, step, lambda exchange, _: exchange.hang_up())
        assert_refused(gate.client.get(url), "handshake_failed")
    assert not [request for request in responder.server.seen if request.path.startswith("/data")]
    responder.offers.clear()
    eventually(lambda: gate.client.get(url).is_success)
    assert len(responder.served) == 1


def stall(lab, connection, text=""):
    lab.cleanup.enter_context(connection).sendall(text.encode())
    return connection


def test_stalled_clients_hold_up_no_other_call_and_reserve_nothing(lab):
    model, sent = Metered(lab), []

    def endless():
        while True:
            sent.append(1)
            yield bytes(1 << 20)

    site = lab.server(lambda exchange: exchange.stream(endless(), "application/octet-stream"))
    gate = model.start({"max_tokens": 10**6}, {"allow": [f"site.test:{site.port}"]}).gate
    head = f"POST {model.base}/v1/chat/completions HTTP/1.1\r\nContent-Length: 100\r\n"
    for _ in range(50):
        stall(lab, gate.connect())
        stall(lab, gate.connect(), head)
        stall(lab, gate.connect(), head + '\r\n{"model":')
    for _ in range(4):
        stall(lab, gate.connect(), f"GET http://site.test:{site.port}/ HTTP/1.1\r\n\r\n")
    eventually(lambda: len(site.seen) == 4)

    assert at_once(20, lambda _: model.chat().status_code) == [200] * 20
    assert len(model.server.seen) == 20
    eventually(lambda: account(gate)["held"] == 0)

    def has_stopped():
        before = len(sent)
        time.sleep(0.3)
        return len(sent) == before

    eventually(has_stopped)
    assert len(sent) < 4 * 32, "no more is taken from the server than the sockets' buffers hold"


def test_strangers_who_stall_take_no_place_from_a_peers_handshake(lab):
    pair, context = lab.pair(), trusting(lab.pki.ca)
    address = ("127.0.0.1", lab.ports["b"])
    head = "POST /.well-known/atn/handshake HTTP/1.1\r\nHost: b.test\r\nContent-Length: 999\r\n"
    for text in [head] * 10 + [head + "\r\ney"] * 260:
        secured = context.wrap_socket(socket.create_connection(address), server_hostname="b.test")
        stall(lab, secured, text)
    for _ in range(50):
        stall(lab, socket.create_connection(address), "\x16\x03\x01")
    assert pair.call("/data/public/x").text == "ok"
    assert len(pair.agent.seen) == 1


@pytest.mark.parametrize("said", [b"", b"HTTP/1.1 200 OK\r\nContent-Length: 99\r\n\r\n{"])
def test_a_stalled_provider_holds_up_no_other_call_and_its_calls_stay_charged(lab, said):
    model, release = Metered(lab).start({"max_tokens": 10**6}), threading.Event()
    lab.cleanup.callback(release.set)

    def stalled(exchange):
        model.provider.bill(1000)
        exchange.handler.wfile.write(said)
        release.wait(60)
        exchange.hang_up()

    model.server.answer = stalled
    with ThreadPoolExecutor(20) as pool:
        calls = [pool.submit(outcome, lambda: model.chat(max_tokens=1000)) for _ in range(20)]
        eventually(lambda: model.provider.billed == 20 * 1000)
        model.server.answer = model.provider
        assert at_once(20, lambda _: model.chat().status_code) == [200] * 20
        assert not any(call.done() for call in calls)
        release.set()
    assert 200 not in [call.result() for call in calls]
    eventually(lambda: account(model.gate)["held"] == 0)
    assert_nothing_forgotten(model)


@pytest.mark.parametrize("padding", [0, 780_000], ids=["small", "1 MiB"])
def test_a_flood_of_strangers_hellos_fails_no_call_of_a_session(lab, padding):
    pair, stranger = lab.pair(), python_initiator(lab, "c")
    assert pair.call("/data/public/x").text == "ok"
    stranger.party.edits["hello"] = lambda claims: claims.update(padding="x" * padding)
    hello = stranger.hello()
    assert_rejected(lambda: stranger.post(hello), "untrusted")

    with Load(
        lambda: stranger.client.post("/.well-known/atn/handshake", content=hello), 8
    ) as flood:
        with Load(lambda: pair.call("/data/public/x"), 2) as calls:
            flood.until(403, 16 if padding else 200)
            calls.until(200, 20)
        python_initiator(lab).shake_hands()
    assert (set(flood.outcomes), set(calls.outcomes)) == ({403}, {200})
    assert {request.headers["ATN-Peer"] for request in pair.agent.seen} == {lab.id("a")}
    assert len(pair.agent.seen) == 1 + len(calls.outcomes)
