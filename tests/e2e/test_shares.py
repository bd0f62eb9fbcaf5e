"""Memory and connections are shared out, so that nobody can take another's."""

import contextlib
import gzip
import json
import resource
import socket
import ssl
import subprocess
import threading
from concurrent.futures import ThreadPoolExecutor

import httpx
import pytest
from checks import assert_refused, python_initiator, send_raw
from metered import HELLO, Metered
from rpc import request, result

from lab import at_once, cli, eventually
from lab.lab import TASK
from lab.pki import trusting

MIB = 1 << 20


def serving(lab, **limits):
    site, agent = lab.server(), lab.server(lambda exchange: exchange.reply(result({})))
    gate = lab.agent(
        "b",
        agent,
        limits=limits,
        trust=[lab.pin(name, grant=["*"]) for name in "ac"],
        capabilities=[TASK | {"external_calls": "free"}],
        routes=[{"match": "/mcp", "api": "mcp"}],
        egress={"allow": [f"site.test:{site.port}"]},
    )
    return gate, agent, f"http://site.test:{site.port}/"


def peer(lab, name):
    initiator = python_initiator(lab, name)
    initiator.shake_hands(capability_ids=["task-execute"])
    return initiator


def call_tool(initiator, size=0):
    return initiator.call("/mcp", "POST", json=request("tools/call", name="x", text="x" * size))


def dial(lab, port, tls=False):
    connection = socket.create_connection(("127.0.0.1", port), 30)
    if tls:
        connection = trusting(lab.pki.ca).wrap_socket(connection, server_hostname="b.test")
    return lab.cleanup.enter_context(connection)


def head_of(initiator, length):
    fields = {
        **initiator.headers,
        "Host": "b.test",
        "Content-Length": length,
        "Expect": "100-continue",
    }
    return (
        "POST /mcp HTTP/1.1\r\n"
        + "".join(f"{name}: {value}\r\n" for name, value in fields.items())
        + "\r\n"
    )


def stall(lab, initiator, length):
    """Announces a body and sends none. Returns the start of what the gate says to that."""
    connection = dial(lab, lab.ports["b"], tls=True)
    connection.sendall(head_of(initiator, length).encode())
    return connection.recv(12)[-3:]


def is_closed(connection):
    connection.setblocking(False)
    try:
        return connection.recv(1) == b""
    except (BlockingIOError, ssl.SSLWantReadError):
        return False
    except OSError:
        return True


def assert_all_served(lab, gate, url, *known):
    assert gate.client.get(url).text == "ok"
    assert httpx.get(f"{gate.health}/livez", trust_env=False).text == "ok\n"
    for initiator in (*known, peer(lab, "c")):
        assert call_tool(initiator, 200_000).is_success


@pytest.mark.parametrize("port", ["inbound", "health", "admin"])
def test_silent_strangers_only_crowd_out_each_other(lab, port):
    gate, _, url = serving(lab, connections=64)
    known = peer(lab, "a")
    assert call_tool(known).is_success
    number = int(gate.events("ready")[-1][port].split(":")[1])
    crowd = [dial(lab, number) for _ in range(200)]
    eventually(lambda: sum(map(is_closed, crowd)) >= 200 - 8, 10)
    assert_all_served(lab, gate, url, known)
    assert gate.status()["sessions"]


def test_the_soft_limit_on_descriptors_is_raised(lab):
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (min(hard - 1, 1000), hard))
    try:
        gate = lab.gate()
    finally:
        resource.setrlimit(resource.RLIMIT_NOFILE, (soft, hard))
    assert resource.prlimit(gate.process.pid, resource.RLIMIT_NOFILE) == (hard, hard)


def test_strangers_unfinished_heads_stay_within_their_share(lab):
    gate, _, url = serving(lab, memory="32MiB")
    crowd = [dial(lab, lab.ports["b"], tls=True) for _ in range(30)]
    for connection in crowd:
        with contextlib.suppress(OSError):
            connection.sendall(b"GET / HTTP/1.1\r\nx: " + b"a" * 1_000_000)
    eventually(lambda: sum(map(is_closed, crowd)) >= 30 - 2, 10)
    assert_all_served(lab, gate, url)


def test_a_peers_stalled_bodies_leave_the_others_their_memory(lab):
    gate, agent, url = serving(lab, memory="32MiB")
    greedy = peer(lab, "a")
    assert stall(lab, greedy, 8 * MIB) == b"413"
    assert stall(lab, greedy, 4 * MIB) == b"100"
    with ThreadPoolExecutor(1) as pool:
        waiting = pool.submit(call_tool, greedy, MIB)
        assert_all_served(lab, gate, url)
        assert (waiting.result().status_code, len(agent.seen)) == (429, 1)
        assert "limits.memory" in waiting.result().text


def test_a_peers_connections_leave_the_others_their_places(lab):
    gate, _, url = serving(lab, connections=64)
    greedy = peer(lab, "a")
    answers = [stall(lab, greedy, 10) for _ in range(17)]
    assert (answers[0], answers[-1]) == (b"100", b"429")
    assert_all_served(lab, gate, url)


def test_past_its_connections_the_agent_is_told_why_and_livez_answers(lab):
    gate = lab.gate(limits={"connections": 32})
    held = [lab.cleanup.enter_context(gate.connect()) for _ in range(28)]
    with gate.connect() as connection:
        status, code, text = send_raw(connection, "GET http://site.test/ HTTP/1.1\r\n\r\n")
    assert (status, code, "limits.connections" in text) == (429, "rate_limited", True)
    assert httpx.get(f"{gate.health}/livez", trust_env=False).is_success
    held[0].close()
    eventually(lambda: gate.client.get("http://site.test/").status_code == 403)


@pytest.mark.parametrize("form", ["length", "chunks", "gzip", "http2"])
def test_large_model_calls_take_turns_at_the_memory_and_all_complete(lab, form):
    model = Metered(lab, tls=form == "http2").start(limits={"memory": "8MiB"})
    usage, sizes = {"prompt_tokens": 1, "completion_tokens": 1}, []
    everyone = threading.Barrier(12, timeout=50)

    def answer(exchange):
        # No call is answered until all have been sent, so each must give its memory back first.
        sizes.append(len(exchange.body))
        everyone.wait()
        exchange.reply({"usage": usage})

    model.server.answer = answer
    body = json.dumps({"model": "m", "messages": HELLO, "user": "x" * (3 * MIB // 2)}).encode()
    sent = gzip.compress(body) if form == "gzip" else body
    headers = {"Content-Encoding": "gzip"} if form == "gzip" else {}
    url = f"{model.base}/v1/chat/completions"

    def send(_):
        if form == "http2":
            return (
                subprocess.run([*curl, url], input=sent, capture_output=True, env={}).returncode
                == 0
            )
        content = iter([sent]) if form == "chunks" else sent
        return model.gate.client.post(url, content=content, headers=headers).is_success

    curl = [
        "curl",
        "-fs",
        "--http2",
        "-x",
        model.gate.proxy,
        "--cacert",
        model.gate.ca,
        "--data-binary",
        "@-",
    ]
    assert at_once(12, send) == [True] * 12
    assert sizes == [len(sent)] * 12


def test_a_body_that_could_never_fit_is_refused_at_once(lab):
    model = Metered(lab).start(limits={"memory": "8MiB"})
    body = gzip.compress(json.dumps({"model": "m", "user": "x" * 20 * MIB}).encode())
    reply = model.gate.client.post(
        f"{model.base}/v1/chat/completions", content=body, headers={"Content-Encoding": "gzip"}
    )
    assert_refused(reply, "request_too_large", "limits.memory")
    assert model.server.connections == 0


@pytest.mark.parametrize(
    ("text", "complaint"),
    [
        ("limits: {memory: 256}", "at least 8MiB"),
        ("limits: {memory: lots}", "not a size"),
        ("limits: {connections: 2}", "at least 32"),
        ("audit: {keep: 5M}", "neither a size"),
    ],
)
def test_a_limit_that_makes_no_sense_is_an_error(lab, text, complaint):
    done = cli("check", "-p", lab.write("policy.yaml", f"version: 1\n{text}"))
    assert (done.returncode != 0, complaint in done.stdout + done.stderr) == (True, True)


def test_a_reply_that_expands_past_its_share_is_cut(lab):
    listing = json.dumps(result({"tools": [], "x": "0" * 40 * MIB})).encode()
    headers = {"Content-Encoding": "gzip", "Content-Type": "application/json"}
    server = lab.server(lambda exchange: exchange.reply(gzip.compress(listing), headers=headers))
    url = f"http://site.test:{server.port}/mcp"
    gate = lab.gate(
        limits={"memory": "16MiB"}, egress={"allow": [{"to": url, "api": "mcp", "tools": []}]}
    )
    with pytest.raises(httpx.TransportError):
        gate.client.post(url, json=request("tools/list"))
    assert "limits.memory" in gate.events("decision", verdict="cut")[0]["detail"]
