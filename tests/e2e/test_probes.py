"""What a kubelet relies on: probes, the options of a pod's gate, and a clean exit."""

import contextlib
import json
import socket
import ssl
import subprocess
from concurrent.futures import ThreadPoolExecutor

import grpc
import httpx
import pytest

from lab import BINARY, cli, eventually, free_port
from lab.lab import TASK
from lab.pki import Pki, trusting
from lab.valkey import PASSWORD

PASSED, FAILED = (200, "ok\n"), (503, "failed\n")


def ask(gate, path):
    reply = httpx.get(gate.health + path, trust_env=False, timeout=60)
    assert "private" not in str(reply.headers)
    return reply.status_code, reply.text


def probing(lab, **probes):
    return lab.gate(env={"ATN_GATE_PROBES": json.dumps(probes)})


@pytest.mark.parametrize("scheme", ["HTTP", "HTTPS"])
def test_an_http_probe_gives_the_verdict_and_nothing_else(lab, scheme):
    # The gate knows nothing of this certificate, and the kubelet would not check it either.
    agent = lab.server(tls=scheme == "HTTPS" and Pki(lab.folder / "own").server_context())
    handler = {"port": agent.port, "path": "/healthz?deep=1", "scheme": scheme}
    handler["httpHeaders"] = [{"name": "X-Probe", "value": "yes"}]
    gate = probing(lab, ready={"httpGet": handler})
    for status, verdict in [(200, PASSED), (399, PASSED), (400, FAILED), (500, FAILED)]:
        agent.answer = lambda e, status=status: e.reply(b"private", status, {"X-Own": "private"})
        assert ask(gate, "/probes/ready?from=outside") == verdict
    assert {(request.path, request.headers["X-Probe"]) for request in agent.seen} == {
        ("/healthz?deep=1", "yes")
    }
    agent.close()
    assert ask(gate, "/probes/ready") == FAILED


def test_only_the_probes_that_were_named_can_be_run(lab):
    agent = lab.server()
    gate = probing(lab, ready={"httpGet": {"port": agent.port}})
    for path in ("/probes/", "/probes/other", "/probes/ready/admin", "/api/status"):
        assert ask(gate, path)[0] == 404
    assert agent.connections == 0
    assert ask(gate, "/probes/ready") == PASSED
    assert agent.seen[0].path == "/"


def test_a_tcp_probe_passes_while_the_port_is_open(lab):
    with socket.create_server(("127.0.0.1", free_port())) as listener:
        gate = probing(lab, live={"tcpSocket": {"port": listener.getsockname()[1]}})
        assert ask(gate, "/probes/live") == PASSED
    assert ask(gate, "/probes/live") == FAILED


def test_a_grpc_probe_passes_only_for_a_service_that_is_serving(lab):
    serving, not_serving = b"\x08\x01", b"\x08\x02"

    def check(request, context):
        answer = {b"": serving, b"up": serving, b"down": not_serving}.get(request[2:])
        return answer or context.abort(grpc.StatusCode.NOT_FOUND, "private")

    methods = {"Check": grpc.unary_unary_rpc_method_handler(check)}
    handler = grpc.method_handlers_generic_handler("grpc.health.v1.Health", methods)
    server = grpc.server(ThreadPoolExecutor(1), [handler])
    port = server.add_insecure_port("127.0.0.1:0")
    server.start()
    lab.cleanup.callback(server.stop, None)
    named = {name: {"grpc": {"port": port, "service": name}} for name in ("up", "down", "absent")}
    gate = probing(lab, whole={"grpc": {"port": port}}, **named)
    verdicts = [ask(gate, f"/probes/{name}") for name in ("whole", "up", "down", "absent")]
    assert verdicts == [PASSED, PASSED, FAILED, FAILED]
    server.stop(None).wait()
    assert ask(gate, "/probes/up") == FAILED


def test_sigterm_turns_peers_away_and_lets_a_request_finish_with_its_outbound_call(lab):
    site = lab.server()
    task = TASK | {"external_calls": "free"}
    pair = lab.pair(capabilities=[task], egress={"allow": [f"site.test:{site.port}"]})
    gate = pair.callee

    def turns_peers_away():
        with contextlib.suppress(httpx.TransportError):
            return lab.direct("b").get("/.well-known/atn").is_error
        return True

    assert [ask(gate, "/livez"), ask(gate, "/readyz")] == [PASSED, PASSED]
    with pair.in_force() as reply:
        gate.process.terminate()
        eventually(lambda: ask(gate, "/readyz") == (503, "draining\n"))
        eventually(turns_peers_away)
        assert ask(gate, "/livez") == PASSED
        assert gate.client.get(f"http://site.test:{site.port}/").text == "ok"
    assert reply.result().text == "ok"
    # Sooner than the 25 s that it would give to requests, though idle connections are open.
    assert gate.process.wait(20) == 0


def loopback():
    return {name: f"127.0.0.1:{free_port()}" for name in ("outbound", "admin", "health")}


def serve(lab, policy, *options):
    """Starts a gate with these options. Returns the file of its policy, and its proxy's URL."""
    listen = loopback()
    file = lab.write("policy.yaml", {"version": 1, "listen": listen, **policy})
    with (lab.folder / "log").open("w") as log:
        command = [BINARY, "serve", "-p", file, *options]
        process = subprocess.Popen(command, stderr=log, env={"SSL_CERT_FILE": "/dev/null"})
    lab.cleanup.enter_context(process)
    lab.cleanup.callback(process.kill)
    logged(lab, '"ready"')
    return file, f"http://{listen['outbound']}"


def logged(lab, text):
    eventually(lambda: text in (lab.folder / "log").read_text())


def test_the_bundle_serves_for_inspected_and_unseen_hosts_and_follows_the_policy(lab):
    site, bundle = lab.server(tls=True), lab.folder / "bundle.pem"
    roots = lab.write("roots.pem", lab.pki.ca.read_text())
    allow = [f"site.test:{site.port}", {"to": f"other.test:{site.port}", "inspect": False}]
    hosts = dict.fromkeys(["site.test", "other.test"], "127.0.0.1")
    policy = {"hosts": hosts, "tls": {"extra_roots": [roots]}, "egress": {"allow": allow}}
    _, proxy = serve(lab, policy, "--ca-bundle", bundle)
    with httpx.Client(proxy=proxy, verify=trusting(bundle), timeout=60) as client:
        assert [client.get(f"https://{host}:{site.port}/").text for host in hosts] == ["ok"] * 2
    assert "PRIVATE" not in bundle.read_text()
    assert bundle.stat().st_mode & 0o004, "the agent runs as another user"

    other = Pki(lab.folder / "other").ca.read_text()
    lab.write("roots.pem", other)
    logged(lab, '"reloaded"')
    held = trusting(bundle).get_ca_certs(binary_form=True)
    assert ssl.PEM_cert_to_DER_cert(other) in held
    assert ssl.PEM_cert_to_DER_cert(lab.pki.ca.read_text()) not in held


@pytest.mark.parametrize("lacking", ["store", "key"])
def test_replicas_must_share_a_store_and_a_key(lab, lacking):
    policy = {"version": 1, "listen": loopback(), "agent": {"id": lab.id("a")}}
    if lacking == "key":
        policy["store"] = {"url": f"redis://127.0.0.1:{free_port()}"}
    else:
        policy["agent"]["key"] = lab.write("key.jwk", lab.key("a").export())
    done = cli("serve", "--replicated", "-p", lab.write("policy.yaml", policy))
    assert done.returncode == 2
    assert "replicas would multiply every budget" in done.stderr


def test_a_replica_with_a_store_starts(lab, valkey):
    password = {"file": lab.write("password", PASSWORD)}
    store = {"url": f"redis://127.0.0.1:{valkey.port}", "password": password}
    file, _ = serve(lab, {"store": store}, "--replicated")
    assert "store_error" not in json.loads(cli("status", "--json", "-p", file).stdout)


def test_the_environment_can_move_the_state_folder_and_a_reload_keeps_to_it(lab):
    state = lab.folder / "elsewhere"
    gate = lab.gate()
    gate.kill()
    gate.env["ATN_GATE_STATE_DIR"] = str(state)
    gate.restart(state_dir="unused")
    assert gate.events("ready")[-1]["ca_file"] == str(state / "ca.crt")
    assert gate.reload(state_dir="also-unused")["event"] == "reloaded"
    assert not list(gate.folder.glob("*unused"))
    assert gate.command("status", "--state-dir", state).returncode == 0
