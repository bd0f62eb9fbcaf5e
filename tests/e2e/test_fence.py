"""`fence` and the transparent listener, in a pod-like namespace with a cable to a second one."""

import json
import os
import shutil
import subprocess
import tempfile
from pathlib import Path

import pytest

from lab import BINARY, eventually
from lab.wrapper import python

needs_root = pytest.mark.skipif(os.geteuid() != 0, reason="a gate and an agent are two users")

# The addresses exist only on the cable between the two namespaces.
OUTSIDE, OUTSIDE_6, POD = "10.99.0.1", "fd99::1", "10.99.0.2"

SERVERS = """
import http.server, socket, sys, threading
class Server(http.server.ThreadingHTTPServer):
    address_family = socket.AF_INET6
    def server_bind(self):
        self.socket.bind(self.server_address)
class Handler(http.server.BaseHTTPRequestHandler):
    def do_GET(self):
        print(self.path, flush=True)
        self.send_response(200)
        self.end_headers()
        self.wfile.write(b"ok")
for port in sys.argv[1:]:
    threading.Thread(target=Server(("::", int(port)), Handler).serve_forever).start()
udp = socket.socket(socket.AF_INET6, socket.SOCK_DGRAM)
udp.bind(("::", 53))
print("ready", flush=True)
while True:
    query, client = udp.recvfrom(512)
    print("lookup", query[13:].split(b"\\x04test")[0].decode(), flush=True)
    udp.sendto(query[:2] + b"\\x81\\x83" + query[4:], client)
"""


class Namespace:
    def __init__(self, lab):
        self.lab, self.prefix = lab, []
        holder = self.start(["unshare", "-nm", "sh", "-c", "echo; exec sleep 600"])
        holder.stdout.readline()
        self.pid, self.prefix = holder.pid, ["nsenter", "-n", "-m", "-t", str(holder.pid)]

    def start(self, command, **options):
        process = subprocess.Popen(
            [*self.prefix, *command], stdout=subprocess.PIPE, text=True, **options
        )
        self.lab.cleanup.enter_context(process)
        self.lab.cleanup.callback(process.kill)
        return process

    def sh(self, script, uid=0):
        command = [*self.prefix, "-S", str(uid), "-G", str(uid), "sh", "-c", script]
        env = {"PATH": "/usr/sbin:/usr/bin:/sbin:/bin"}
        return subprocess.run(command, capture_output=True, text=True, env=env, timeout=60)

    def serve(self, *ports):
        process = self.start(python(SERVERS, *ports), stderr=subprocess.DEVNULL)
        assert process.stdout.readline() == "ready\n"
        return process


def seen(server):
    server.kill()
    return server.stdout.read().splitlines()


class Pod:
    def __init__(self, lab, *flags, **egress):
        self.inside, self.outside = Namespace(lab), Namespace(lab)
        folder = Path(lab.cleanup.enter_context(tempfile.TemporaryDirectory()))
        folder.chmod(0o777)
        self.binary = shutil.copy(BINARY, folder)
        (folder / "resolv.conf").write_text(f"nameserver {OUTSIDE}\noptions timeout:1 attempts:1\n")
        cable = f"ip link add eth0 type veth peer name eth0 netns {self.outside.pid}"
        resolver = f"mount --bind {folder}/resolv.conf /etc/resolv.conf"
        for side, first, last in [(self.inside, f"{cable}; {resolver}", 2), (self.outside, ":", 1)]:
            done = side.sh(
                f"set -e; {first}; ip link set lo up; ip link set eth0 up;"
                f"ip addr add 10.99.0.{last}/24 dev eth0;"
                f"ip addr add fd99::{last}/64 dev eth0 nodad;"
                f"ip route add default dev eth0; ip -6 route add default dev eth0"
            )
            assert done.returncode == 0, done.stderr
        self.server = self.outside.serve(80, 81)
        policy = {
            "version": 1,
            "listen": {"transparent": "127.0.0.1:14002", "dns": "127.0.0.1:14053"},
            "hosts": {"site.test": OUTSIDE, "six.test": OUTSIDE_6, "other.test": OUTSIDE},
            "egress": {"allow": ["site.test", "six.test"], **egress},
        }
        (folder / "policy.yaml").write_text(json.dumps(policy))
        for _ in range(2):
            done = self.inside.sh(f"{self.binary} fence {' '.join(flags)}")
            assert done.returncode == 0, done.stderr
        serve = ["-S", "1337", "-G", "1337", self.binary, "serve", "-p", folder / "policy.yaml"]
        self.gate = self.inside.start(serve, stderr=subprocess.PIPE, env={"PATH": os.defpath})
        assert '"ready"' in self.gate.stderr.readline()

    def agent(self, script):
        return self.inside.sh(script, uid=1000).stdout


@needs_root
def test_an_agent_without_proxy_variables_gets_what_the_policy_allows(lab):
    pod = Pod(lab)
    assert pod.agent("curl -s4 site.test/a; curl -s6 site.test/b; curl -s six.test/c") == "okokok"
    for target in ["other.test", "site.test:81", OUTSIDE, f"[{OUTSIDE_6}]", "data.secret.test"]:
        assert "destination_not_listed" in pod.agent(f"curl -s http://{target}/"), target
    assert seen(pod.server) == ["/a", "/b", "/c"]


@needs_root
def test_only_the_gate_sends_udp_and_only_for_names_that_the_policy_could_allow(lab):
    pod = Pod(lab, internal=["db.test:5432"])
    send = f"bash -c 'echo > /dev/udp/{OUTSIDE}/443' 2>&1"
    assert "not permitted" in pod.agent(send)
    assert pod.agent("getent ahostsv4 secret.test").startswith("198.18.")
    pod.agent("getent hosts db.test")
    assert set(seen(pod.server)) == {"lookup db"}


@needs_root
def test_the_agent_cannot_take_over_a_flow_that_the_gate_has_used(lab):
    pod = Pod(lab, internal=["db.test:5432"])
    assert (
        pod.inside.sh("echo 40000 40200 > /proc/sys/net/ipv4/ip_local_port_range").returncode == 0
    )
    pod.agent("getent hosts db.test")
    from_every_port = f"""
import contextlib, socket
for port in range(40000, 40201):
    with socket.socket(type=socket.SOCK_DGRAM) as own, contextlib.suppress(OSError):
        own.bind(("{POD}", port))
        own.sendto(bytes(12) + b"\\6secret\\4test", ("{OUTSIDE}", 53))
"""
    assert pod.inside.start(python(from_every_port)).wait() == 0
    # This lookup shows that the resolver has read all that came before it.
    pod.agent("getent hosts db.test")
    assert set(seen(pod.server)) == {"lookup db"}


@needs_root
def test_nothing_gets_out_while_the_gate_is_down(lab):
    pod = Pod(lab)
    pod.gate.kill()
    pod.gate.wait()
    assert pod.agent(f"curl -s {OUTSIDE}/a [{OUTSIDE_6}]/b") == ""
    assert pod.inside.sh(f"{pod.binary} fence --remove").returncode == 0
    assert pod.agent(f"curl -s {OUTSIDE}/c") == "ok"
    assert seen(pod.server) == ["/c"]


@needs_root
def test_only_the_named_ports_are_open_and_a_local_port_is_judged(lab):
    pod = Pod(lab, "--inbound-port 14020 --local-port 11434")
    local = pod.inside.serve(8000, 11434)
    assert pod.outside.sh(f"curl -s {POD}:14020/livez").stdout == "ok\n"
    assert pod.outside.sh(f"curl -sm1 {POD}:8000/around").stdout == ""
    assert pod.agent(f"curl -s localhost:8000/own {POD}:8000/own") == "okok"
    for host in ["localhost", "127.0.0.2", "[::1]", POD]:
        assert "destination_not_listed" in pod.agent(f"curl -s http://{host}:11434/"), host
    assert seen(local) == ["/own", "/own"]


@needs_root
def test_an_agent_that_holds_an_open_port_cannot_answer_there(lab):
    pod = Pod(lab)
    answers_and_holds_on = """
import socket
listener, held = socket.create_server(("", 8443)), []
print(flush=True)
while True:
    held.append(listener.accept()[0])
    held[-1].send(b"HTTP/1.0 200 OK\\r\\nContent-Length: 6\\r\\n\\r\\nsecret")
"""
    pod.inside.start(python(answers_and_holds_on)).stdout.readline()
    assert pod.agent(f"curl -s {POD}:8443") == "secret"
    assert pod.outside.sh(f"curl -sm2 {POD}:8443").stdout == ""


@needs_root
def test_the_transparent_port_does_not_loop(lab):
    pod = Pod(lab, internal=["127.0.0.1:14002"])
    assert pod.agent("curl -s 127.0.0.1:14002") == ""
    assert "redirected connections only" in pod.gate.stderr.readline()
    through_the_proxy = "curl -s -x 127.0.0.1:14001 127.0.0.1:14002"
    assert "the gate itself" in pod.agent(through_the_proxy)
    eventually(lambda: pod.agent("curl -s site.test") == "ok")


def test_without_the_capability_it_says_what_it_needs():
    command = ["unshare", "-Un", BINARY, "fence"]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 2
    assert "NET_ADMIN" in done.stderr
