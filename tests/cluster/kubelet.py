"""Plays the kubelet for one pod. It restarts nothing, and probes only when it is asked to."""

import contextlib
import json
import socket
from pathlib import Path
from typing import Any

import httpx
from cri_api.v1 import api_pb2 as cri

from lab.apiserver import ApiServer
from lab.helm import Object

from . import containers
from .network import NODE, port_number
from .node import Node
from .volumes import Volumes
from .waiting import PATIENCE, until


class Exited(Exception):
    """A container that had to run, or to succeed, did not."""


class Pod:
    """It has its volumes and its network once it is made, and its containers after `start`."""

    def __init__(self, node: Node, api: ApiServer, manifest: Object) -> None:
        self.node, self.api, self.manifest = node, api, manifest
        metadata, spec = manifest["metadata"], manifest["spec"]
        self.name, self.namespace = metadata["name"], metadata["namespace"]
        self.labels: dict[str, str] = metadata.get("labels", {})
        self.inits = [container["name"] for container in spec.get("initContainers", [])]
        self.containers = {
            c["name"]: c for c in spec.get("initContainers", []) + spec["containers"]
        }
        self.ids: dict[str, str] = {}

        self.folder = Path("/var/lib/kubelet/pods", metadata["uid"])
        node.path(self.folder).mkdir(parents=True)
        self.volumes = Volumes(node, api, manifest, self.folder / "volumes").paths
        self.config = containers.sandbox(manifest, self.folder)
        self.id = node.call("RunPodSandbox", config=self.config).pod_sandbox_id
        sandbox = node.call("PodSandboxStatus", pod_sandbox_id=self.id, verbose=True)
        self.pid = json.loads(sandbox.info["info"])["pid"]
        self.address = sandbox.status.network.ip or NODE
        manifest["status"] = {"podIP": self.address, "hostIP": NODE}
        hosts = node.path(self.folder / "hosts")
        hosts.write_text(f"127.0.0.1 localhost\n{self.address} {self.name}\n")
        hosts.chmod(0o644)

    def start(self) -> None:
        for name, spec in self.containers.items():
            config = containers.container(self.api, self.manifest, spec, self.folder, self.volumes)
            self.ids[name] = self.node.call(
                "CreateContainer", pod_sandbox_id=self.id, config=config, sandbox_config=self.config
            ).container_id
            self.node.call("StartContainer", container_id=self.ids[name])
            if self._runs_once(name):
                if self.wait(name) != 0:
                    raise Exited(self.logs(name))
            elif "startupProbe" in spec:
                self.await_probe(name, "startup")

    def _runs_once(self, name: str) -> bool:
        return name in self.inits and self.containers[name].get("restartPolicy") != "Always"

    def await_ready(self) -> None:
        for name, spec in self.containers.items():
            if "readinessProbe" in spec:
                self.await_probe(name, "readiness")

    def await_probe(self, name: str, kind: str) -> None:
        until(
            f"{self.name}/{name} passes its {kind} probe",
            lambda: self.has_exited(name) or self.probe(name, kind),
            lambda: self.logs(name),
        )
        if self.has_exited(name):
            raise Exited(self.logs(name))

    def probe(self, name: str, kind: str) -> bool:
        """`timeoutSeconds` is not kept to, since the machine may be busy."""
        probe = self.containers[name][f"{kind}Probe"]
        if "exec" in probe:
            return bool(self._exec(name, probe["exec"]["command"]).exit_code == 0)
        target = probe.get("httpGet") or probe["tcpSocket"]
        port = port_number(self.manifest, target["port"])
        with self.node.network(), contextlib.suppress(OSError, httpx.TransportError):
            if "tcpSocket" in probe:
                socket.create_connection((self.address, port), PATIENCE).close()
                return True
            url = f"{target.get('scheme', 'HTTP').lower()}://{self.address}:{port}{target['path']}"
            return httpx.get(url, verify=False, trust_env=False, timeout=PATIENCE).status_code < 400
        return False

    def _status(self, name: str) -> Any:
        return self.node.call("ContainerStatus", container_id=self.ids[name]).status

    def has_exited(self, name: str) -> bool:
        return bool(self._status(name).state == cri.CONTAINER_EXITED)

    def wait(self, name: str) -> int:
        until(f"{self.name}/{name} exits", lambda: self.has_exited(name), lambda: self.logs(name))
        return int(self._status(name).exit_code)

    def stop(self, name: str, grace: int = 0) -> None:
        """SIGKILL comes `grace` seconds after SIGTERM."""
        self.node.call("StopContainer", container_id=self.ids[name], timeout=grace)

    def remove(self, grace: int = 0) -> None:
        for name in reversed(self.ids) if grace else []:
            self.stop(name, grace)
        self.node.call("StopPodSandbox", pod_sandbox_id=self.id)
        self.node.call("RemovePodSandbox", pod_sandbox_id=self.id)

    def logs(self, name: str) -> str:
        """As `kubectl logs`. In the file, a line has its time, its stream and P if it goes on."""
        lines = self.node.path(self.folder / f"{name}.log").read_text().split("\n")[:-1]
        entries = (line.split(" ", 3) for line in lines)
        return "".join(text + "\n" * (tag != "P") for _, _, tag, text in entries)

    def events(self, kind: str) -> list[Object]:
        """What its gate has logged."""
        lines = self.logs("atn-gate").split("\n")[:-1]
        events = (json.loads(line) for line in lines if line.startswith("{"))
        return [event for event in events if event.get("event") == kind]

    def exec(self, name: str, *command: str) -> str:
        """As `kubectl exec`, with stderr."""
        done = self._exec(name, list(command))
        return str((done.stdout + done.stderr).decode())

    def _exec(self, name: str, command: list[str]) -> Any:
        return self.node.call(
            "ExecSync", container_id=self.ids[name], cmd=command, timeout=PATIENCE
        )

    def volume(self, name: str) -> Path:
        return self.node.path(self.volumes[name])

    def root(self, name: str) -> Path:
        """A running container's files."""
        status = self.node.call("ContainerStatus", container_id=self.ids[name], verbose=True)
        return self.node.path(f"/proc/{json.loads(status.info['info'])['pid']}/root")
