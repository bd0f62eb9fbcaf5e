"""A request that began under one policy, and is still on its way under the next."""

import json
import socket
import threading
from concurrent.futures import ThreadPoolExecutor

from checks import assert_refused, python_initiator, send_raw

from lab import eventually
from lab.lab import TASK
from lab.pki import trusting


def test_a_small_upload_that_is_held_open_is_cut(lab):
    site = lab.server()
    host = f"site.test:{site.port}"
    gate = lab.gate(egress={"allow": [host]})
    with gate.connect() as connection:
        head = f"POST http://{host}/ HTTP/1.1\r\nHost: {host}\r\nContent-Length: 9\r\n\r\n"
        connection.sendall(head.encode() + b"a")
        eventually(lambda: site.seen)
        gate.reload(egress={})
        eventually(lambda: gate.events("decision", verdict="refuse"))
        assert send_raw(connection, "too late")[:2] == (403, "destination_not_listed")
    assert eventually(lambda: site.seen[0].body) == b"a"


def test_a_request_whose_server_is_slow_to_connect_does_not_leave_under_the_old_policy(lab):
    dialled, reloaded, tls = threading.Event(), threading.Event(), lab.pki.server_context()

    def stall(*_):
        dialled.set()
        reloaded.wait(60)

    tls.sni_callback = stall
    site = lab.server(tls=tls)
    origin = f"https://site.test:{site.port}"
    gate = lab.gate(egress={"allow": [f"GET {origin}/old"]})
    with ThreadPoolExecutor(1) as pool:
        reply = pool.submit(gate.client.get, f"{origin}/old")
        assert dialled.wait(60)
        gate.reload(egress={"allow": [f"GET {origin}/new"]})
        reloaded.set()
        assert_refused(reply.result(), "destination_not_listed")
    assert not site.seen


def test_a_parked_request_does_not_run_once_its_peer_is_struck_off(lab):
    agent = lab.server()
    routes, trust = [{"match": "/mcp", "api": "mcp"}], [lab.pin("a", grant=["*"])]
    gate = lab.agent("b", agent, capabilities=[TASK], routes=routes, trust=trust)
    initiator = python_initiator(lab)
    initiator.shake_hands(capability_ids=["task-execute"])
    call = {"jsonrpc": "2.0", "id": 1, "method": "tools/call", "params": {"name": "ship"}}
    body = json.dumps(call)
    headers = initiator.headers | {"Expect": "100-continue", "Content-Length": len(body)}
    head = "".join(f"{name}: {value}\r\n" for name, value in headers.items())
    plain = socket.create_connection(("127.0.0.1", lab.ports["b"]), timeout=30)
    with trusting(lab.pki.ca).wrap_socket(plain, server_hostname="b.test") as connection:
        connection.sendall(f"POST /mcp HTTP/1.1\r\nHost: b.test\r\n{head}\r\n".encode())
        assert b" 100 " in connection.recv(1000)
        gate.reload(trust=[])
        assert send_raw(connection, body)[:2] == (401, "session_required")
    assert not agent.seen
