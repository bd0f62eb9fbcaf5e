"""A pod-like namespace, fenced and with a gate, and a cable to a second one."""

import json
import os
import shutil
import subprocess
import tempfile
from pathlib import Path

import pytest

from lab import BINARY
from lab.wrapper import python

needs_root = pytest.mark.skipif(os.geteuid() != 0, reason="a gate and an agent are two users")

# The addresses exist only on the cable between the two namespaces.
OUTSIDE, OUTSIDE_6, POD = "10.99.0.1", "fd99::1", "10.99.0.2"

SERVERS = """
import http.server, socket, sys, threading
SERVICES = ["db.lab", "pay.billing", "db-0.db.lab", "shop.org.lab", "kubernetes.default"]
OUTSIDE_NAMES = ["api.example.org", "shop.org"]
class Server(http.server.ThreadingHTTPServer):
    address_family = socket.AF_INET6
    def server_bind(self):
        self.socket.bind(self.server_address)
class Handler(http.server.BaseHTTPRequestHandler):
    def do_GET(self):
        print(self.path, flush=True)
        self.send_response(200)
        self.end_headers()
        asks = self.path == "/headers"
        self.wfile.write(str(self.headers).encode() if asks else b"ok")
for port in sys.argv[1:]:
    threading.Thread(target=Server(("::", int(port)), Handler).serve_forever).start()
udp = socket.socket(socket.AF_INET6, socket.SOCK_DGRAM)
udp.bind(("::", 53))
print("ready", flush=True)
while True:
    query, client = udp.recvfrom(512)
    labels, at = [], 12
    while size := query[at]:
        labels.append(query[at + 1 : (at := at + 1 + size)].decode())
    name = ".".join(labels)
    print("lookup", name.removesuffix(".test"), flush=True)
    known = name.removesuffix(".svc.cluster.local") in SERVICES or name in OUTSIDE_NAMES
    record = bytes([192, 12, 0, 1, 0, 1, 0, 0, 0, 9, 0, 4, 10, 99, 0, 1])
    answer = record if known and query[at + 2] == 1 else b""
    counts = bytes([129, 128 if known else 131, 0, 1, 0, bool(answer), 0, 0, 0, 0])
    udp.sendto(query[:2] + counts + query[12 : at + 5] + answer, client)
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
    def __init__(self, lab, *flags, serve=(), resolv="", env=None, **egress):
        self.inside, self.outside = Namespace(lab), Namespace(lab)
        folder = Path(lab.cleanup.enter_context(tempfile.TemporaryDirectory()))
        folder.chmod(0o777)
        self.binary = shutil.copy(BINARY, folder)
        (folder / "resolv.conf").write_text(
            f"nameserver {OUTSIDE}\noptions timeout:1 attempts:1\n{resolv}"
        )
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
        self.policy = folder / "policy.yaml"
        self.policy.write_text(json.dumps(policy))
        for _ in range(2):
            done = self.inside.sh(f"{self.binary} fence {' '.join(flags)}")
            assert done.returncode == 0, done.stderr
        serve = ["-S", "1337", "-G", "1337", self.binary, "serve", "-p", self.policy, *serve]
        env = {"PATH": os.defpath, **(env or {})}
        self.gate = self.inside.start(serve, stderr=subprocess.PIPE, env=env)
        assert '"ready"' in self.gate.stderr.readline()

    def agent(self, script):
        return self.inside.sh(script, uid=1000).stdout
