"""Plays kubectl and the controllers. Each call returns once what it asked for has come about."""

import contextlib
import copy
import itertools
import ssl
from collections.abc import Iterable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import httpx

from lab.apiserver import ApiServer
from lab.helm import Object

from .admission import Admission
from .kubelet import Pod
from .network import API_SERVER, Network
from .node import Node
from .volumes import contents
from .waiting import PATIENCE

RELEASE = "gates"


class Cluster:
    """It begins with no objects, and leaves the node with no pods."""

    def __init__(self, node: Node, folder: Path, cleanup: contextlib.ExitStack) -> None:
        self.node, self.network = node, Network(node, cleanup)
        with node.network():
            self.api = ApiServer(folder / "api", API_SERVER, 443)
        cleanup.callback(self.api.close)
        self.admission = Admission(self.api, self.network)
        self.numbers = itertools.count(1)
        self.pods: list[Pod] = []
        self.ready: list[Pod] = []
        cleanup.callback(self._remove_all)
        self.apply([{"kind": "Namespace", "metadata": {"name": RELEASE}}])

    def _remove_all(self) -> None:
        with ThreadPoolExecutor() as pool:
            list(pool.map(Pod.remove, self.pods))

    def apply(self, objects: Iterable[Object]) -> None:
        """A workload is only stored: `start` gives it pods."""
        for item in objects:
            if item["kind"] == "ConfigMap":
                self.admission.admit(item)
            stored = self.api.apply(item)
            if item["kind"] == "Namespace":
                self._furnish(stored["metadata"])
        self._route()

    def _furnish(self, namespace: Object) -> None:
        name = namespace["name"]
        namespace.setdefault("labels", {})["kubernetes.io/metadata.name"] = name
        self.api.apply(named("ServiceAccount", name, "default"))
        roots = {"ca.crt": self.api.ca.read_text()}
        self.api.apply(named("ConfigMap", name, "kube-root-ca.crt", data=roots))

    def install(self, objects: list[Object], namespace: str = RELEASE) -> None:
        """As `helm install --wait`. Workloads outside the release's namespace get no pods yet."""
        # No webhook answers yet, and the one for policies fails open.
        for item in objects:
            self.api.apply(item)
        self.apply(item for item in objects if item["kind"] == "Namespace")
        for kind in ["StatefulSet", "DaemonSet", "Deployment"]:
            for workload in self.api.every(kind):
                if workload["metadata"]["namespace"] == namespace:
                    for _ in range(workload["spec"].get("replicas", 1)):
                        self.start(workload["metadata"]["name"])

    def template(self, name: str) -> Object:
        """The pod that the workload of this name would ask for."""
        everything = self.api.every("Deployment") + self.api.every("DaemonSet")
        everything += self.api.every("StatefulSet")
        [workload] = (item for item in everything if item["metadata"]["name"] == name)
        namespace = workload["metadata"]["namespace"]
        pod = {"apiVersion": "v1", "kind": "Pod", **copy.deepcopy(workload["spec"]["template"])}
        pod["metadata"] |= {"namespace": namespace, "generateName": f"{name}-"}
        for claim in workload["spec"].get("volumeClaimTemplates", []):
            volume = claim["metadata"]["name"]
            source = {"claimName": f"{volume}-{name}-0"}
            self.api.apply(named("PersistentVolumeClaim", namespace, source["claimName"]))
            pod["spec"]["volumes"].append({"name": volume, "persistentVolumeClaim": source})
        return pod

    def start(self, workload: str) -> Pod:
        return self.run(self.template(workload))

    def create(self, manifest: Object) -> Pod:
        """An admitted pod with its network, and no containers yet."""
        manifest = copy.deepcopy(manifest)
        metadata = manifest["metadata"]
        if "name" not in metadata:
            metadata["name"] = f"{metadata['generateName']}{next(self.numbers)}"
        pod = Pod(self.node, self.api, self.api.apply(self.admission.admit(manifest)))
        self.pods.append(pod)
        return pod

    def run(self, manifest: Object) -> Pod:
        """A pod that is ready, and behind its Services."""
        pod = self.create(manifest)
        pod.start()
        pod.await_ready()
        self.ready.append(pod)
        self._route()
        return pod

    def delete(self, pod: Pod, grace: int = 0) -> None:
        if pod in self.ready:
            self.ready.remove(pod)
            self._route()
        pod.remove(grace)
        self.pods.remove(pod)
        self.api.delete("Pod", pod.namespace, pod.name)

    def of(self, workload: str) -> list[Pod]:
        prefix = f"{workload}-"
        return [pod for pod in self.ready if pod.manifest["metadata"].get("generateName") == prefix]

    def _route(self) -> None:
        def selected(service: Object) -> list[Object]:
            return [
                pod.manifest
                for pod in self.ready
                if pod.namespace == service["metadata"]["namespace"]
                and service["spec"]["selector"].items() <= pod.labels.items()
            ]

        self.network.route((service, selected(service)) for service in self.api.every("Service"))

    def request(self, method: str, url: str, verify: Any = False, **options: Any) -> httpx.Response:
        """A call from the node, which no gate is beside."""
        with self.node.network(), httpx.Client(verify=verify, trust_env=False) as client:
            return client.request(method, url, **{"timeout": PATIENCE, **options})

    def ask_issuer(self, path: str, **fields: object) -> httpx.Response:
        root = contents(self.api, "Secret", RELEASE, "atn-gate-root")["tls.crt"].decode()
        return self.request(
            "POST",
            f"https://{self.network.address('atn-gate-issuer', RELEASE)}{path}",
            verify=ssl.create_default_context(cadata=root),
            extensions={"sni_hostname": f"atn-gate-issuer.{RELEASE}.svc"},
            json=fields,
        )


def named(kind: str, namespace: str, name: str, **rest: object) -> Object:
    metadata = {"namespace": namespace, "name": name}
    return {"apiVersion": "v1", "kind": kind, "metadata": metadata, **rest}
