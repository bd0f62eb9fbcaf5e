"""Plays the kubelet: starts a pod's containers from its spec alone, in namespaces of their own.

The node and each pod have a network namespace, and none has a way to the machine's. Seccomp
profiles and resource limits are not applied, and nothing is restarted.
"""

import base64
import contextlib
import itertools
import json
import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path
from typing import Any

from .gate import BINARY, ROOT
from .helm import Object, find
from .waiting import eventually

NODE = "10.98.0.1"
PATH = "/usr/local/bin:/usr/bin:/bin:/usr/sbin:/sbin"

# What containerd grants by default, and the one that the fence adds.
DEFAULT_CAPABILITIES = {
    **{"CHOWN": 0, "DAC_OVERRIDE": 1, "FOWNER": 3, "FSETID": 4, "KILL": 5, "SETGID": 6},
    **{"SETUID": 7, "SETPCAP": 8, "NET_BIND_SERVICE": 10, "NET_RAW": 13, "SYS_CHROOT": 18},
    **{"MKNOD": 27, "AUDIT_WRITE": 29, "SETFCAP": 31},
}
CAPABILITIES = {**DEFAULT_CAPABILITIES, "NET_ADMIN": 12}

# The cluster's DNS, which has a file for each name, and a web server that stands for the world.
NODE_SERVICES = """
import dns.message, dns.rcode, dns.rrset, http.server, pathlib, socket, socketserver, sys, threading
class World(http.server.BaseHTTPRequestHandler):
    def do_GET(self):
        self.send_response(200)
        self.end_headers()
        self.wfile.write(b"the world")
threading.Thread(target=socketserver.ThreadingTCPServer(("", 80), World).serve_forever).start()
udp = socket.socket(type=socket.SOCK_DGRAM)
udp.bind(("", 53))
print("ready", flush=True)
while True:
    packet, client = udp.recvfrom(1500)
    answer = dns.message.make_response(dns.message.from_wire(packet), recursion_available=True)
    [question] = answer.question
    record = pathlib.Path(sys.argv[1], question.name.to_text(True))
    if not record.is_file():
        answer.set_rcode(dns.rcode.NXDOMAIN)
    elif question.rdtype == 1:
        answer.answer.append(dns.rrset.from_text(question.name, 5, "IN", "A", record.read_text()))
    udp.sendto(answer.to_wire(), client)
"""


class Network:
    def __init__(self, cleanup: contextlib.ExitStack) -> None:
        self.cleanup = cleanup
        self.prefix: list[str] = []
        holder = self.start(["unshare", "-n", "sh", "-c", "echo; exec sleep 600"])
        assert holder.stdout
        assert holder.stdout.readline()
        self.pid, self.prefix = holder.pid, ["nsenter", "-n", "-t", str(holder.pid)]

    def start(self, command: list[str], **options: Any) -> "subprocess.Popen[str]":
        options = {"stdout": subprocess.PIPE, "env": {"PATH": PATH}, **options}
        process = subprocess.Popen([*self.prefix, *command], text=True, process_group=0, **options)
        self.cleanup.enter_context(process)
        self.cleanup.callback(kill, process)
        return process

    def output(self, *command: str) -> str:
        return self.start(list(command)).communicate(timeout=60)[0]

    def ip(self, *commands: str) -> None:
        batch = [*self.prefix, "ip", "-batch", "-"]
        subprocess.run(batch, input="\n".join(commands), text=True, env={"PATH": PATH}, check=True)


def kill(process: "subprocess.Popen[str]") -> None:
    if process.poll() is None:
        os.killpg(process.pid, signal.SIGKILL)


class Node:
    def __init__(self, folder: Path, cleanup: contextlib.ExitStack, objects: list[Object]) -> None:
        self.folder, self.cleanup, self.objects = folder, cleanup, objects
        self.numbers = itertools.count(2)
        self.network = Network(cleanup)
        self.network.ip(
            "link set lo up", "link add br0 up type bridge", f"addr add {NODE}/24 dev br0"
        )
        self.records = folder / "records"
        self.records.mkdir()
        (self.records / "world.test").write_text(NODE)
        services = self.network.start([sys.executable, "-c", NODE_SERVICES, str(self.records)])
        assert services.stdout
        assert services.stdout.readline() == "ready\n"
        # The same files as the Dockerfile puts in the image.
        self.image = folder / "image"
        subprocess.run([ROOT / "scripts/image-root", BINARY, self.image], check=True)
        cleanup.callback(shutil.rmtree, self.image)

    def run(self, manifest: Object, namespace: str) -> "Pod":
        pod = Pod(self, manifest, namespace)
        labels = manifest["metadata"]["labels"].items()
        for service in self.within(namespace):
            if service["kind"] == "Service" and service["spec"]["selector"].items() <= labels:
                name = f"{service['metadata']['name']}.{namespace}.svc.cluster.local"
                (self.records / name).write_text(pod.address)
        pod.start()
        return pod

    def within(self, namespace: str) -> list[Object]:
        return [item for item in self.objects if item["metadata"].get("namespace") == namespace]


class Pod:
    def __init__(self, node: Node, manifest: Object, namespace: str) -> None:
        number = next(node.numbers)
        self.node, self.spec, self.address = node, manifest["spec"], f"10.98.0.{number}"
        self.folder = node.folder / f"pod-{number}"
        self.folder.mkdir()
        everyone = self.spec["initContainers"] + self.spec["containers"]
        self.containers = {container["name"]: container for container in everyone}
        self.processes: dict[str, subprocess.Popen[str]] = {}

        self.network = Network(node.cleanup)
        node.network.ip(
            f"link add pod{number} type veth peer name eth0 netns {self.network.pid}",
            f"link set pod{number} master br0 up",
        )
        self.network.ip(
            "link set lo up",
            "link set eth0 up",
            f"addr add {self.address}/24 dev eth0",
            f"route add default via {NODE}",
        )
        search = f"{namespace}.svc.cluster.local svc.cluster.local cluster.local"
        resolver = f"search {search}\nnameserver {NODE}\noptions ndots:5\n"
        self.write("resolv.conf", resolver.encode())
        self.write("hosts", b"127.0.0.1 localhost\n")
        for volume in self.spec["volumes"]:
            self.fill(volume, node.within(namespace))

    def write(self, name: str, content: bytes) -> None:
        (self.folder / name).write_bytes(content)
        (self.folder / name).chmod(0o644)

    def fill(self, volume: Object, objects: list[Object]) -> None:
        (folder := self.folder / volume["name"]).mkdir()
        folder.chmod(0o777 if "emptyDir" in volume else 0o755)
        if "configMap" in volume:
            data = find(objects, "ConfigMap", volume["configMap"]["name"])["data"]
            files = {name: text.encode() for name, text in data.items()}
        elif "secret" in volume:
            data = find(objects, "Secret", volume["secret"]["secretName"])["data"]
            files = {name: base64.b64decode(text) for name, text in data.items()}
        else:
            assert "emptyDir" in volume, volume
            files = {}
        for name, content in files.items():
            self.write(f"{volume['name']}/{name}", content)

    def start(self) -> None:
        for name, container in self.containers.items():
            with (self.folder / f"{name}.log").open("w") as log:
                process = self.network.start(self.launcher(name), stdout=log, stderr=log)
            self.processes[name] = process
            if container in self.spec["initContainers"] and "restartPolicy" not in container:
                assert process.wait(60) == 0, self.logs(name)
            elif "startupProbe" in container:
                self.await_probe(name, "startup")

    def await_probe(self, name: str, kind: str) -> None:
        eventually(lambda: self.processes[name].poll() is not None or self.probe(name, kind))
        assert self.processes[name].poll() is None, self.logs(name)

    def probe(self, name: str, kind: str) -> bool:
        get = self.containers[name][f"{kind}Probe"]["httpGet"]
        url = f"http://{self.address}:{get['port']}{get['path']}"
        return self.node.network.start(["curl", "-sfm10", url]).wait() == 0

    def stop(self, name: str) -> None:
        kill(self.processes[name])

    def logs(self, name: str) -> str:
        return (self.folder / f"{name}.log").read_text()

    def exec(self, name: str, *command: str) -> str:
        """As `kubectl exec`, with stderr."""
        process = self.network.start(self.launcher(name, list(command)), stderr=subprocess.STDOUT)
        return process.communicate(timeout=60)[0]

    def launcher(self, name: str, command: list[str] | None = None) -> list[str]:
        container = self.containers[name]
        context = self.spec.get("securityContext", {}) | container["securityContext"]
        change = context["capabilities"]
        kept = set() if "ALL" in change["drop"] else set(DEFAULT_CAPABILITIES) - set(change["drop"])

        # Any image but ours is this machine's programs.
        is_ours = container["image"].startswith("atn-gate:")
        image = self.node.image if is_ours else Path("/")
        parts = [image / part for part in ["usr", "bin", "lib", "lib64", "etc/ssl/certs"]]
        mounts = [(str(p), str(p.relative_to(image)), True) for p in parts if p.exists()]
        mounts += [(f"/dev/{device}", f"/dev/{device}", False) for device in ["null", "urandom"]]
        mounts += [(str(self.folder / f), f"/etc/{f}", True) for f in ["resolv.conf", "hosts"]]
        for mount in container.get("volumeMounts", []):
            mounts += [
                (str(self.folder / mount["name"]), mount["mountPath"], mount.get("readOnly", False))
            ]
        (root := self.folder / f"root-{name}").mkdir(exist_ok=True)
        root.chmod(0o755)

        spec = {
            "root": str(root),
            "mounts": mounts,
            "is_read_only": context.get("readOnlyRootFilesystem", False),
            "uid": context.get("runAsUser", 1337 if is_ours else 0),
            "gid": context.get("runAsGroup", 0),
            "capabilities": [
                CAPABILITIES[capability] for capability in kept | set(change.get("add", []))
            ],
            "may_escalate": context.get("allowPrivilegeEscalation", True),
            "env": {"PATH": PATH}
            | {variable["name"]: variable["value"] for variable in container.get("env", [])},
            "command": command
            or container.get("command", ["atn-gate"]) + container.get("args", []),
        }
        runtime = [sys.executable, "-IS", str(Path(__file__).with_name("container.py"))]
        return ["unshare", "--mount", "--pid", "--fork", *runtime, json.dumps(spec)]
