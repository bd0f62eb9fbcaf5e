"""Plays kube-proxy and the cluster's DNS, and serves what stands for the world outside."""

import contextlib
import itertools
import socketserver
import threading
from collections.abc import Iterable
from typing import Any

import dns.message
import dns.rcode
import dns.rdatatype
import dns.rrset

from lab.helm import Object
from lab.server import Answer, Server

from .node import Node

# All of these are the node's own, inside its namespace.
NODE, API_SERVER, DNS, WORLD = "10.98.0.1", "10.96.0.1", "10.96.0.10", "10.99.0.1"
SERVICES = "10.96.1.0/24"
DOMAIN = "cluster.local"


class Network:
    def __init__(self, node: Node, cleanup: contextlib.ExitStack) -> None:
        self.node = node
        self.records = {f"kubernetes.default.svc.{DOMAIN}": [API_SERVER]}
        self.numbers = itertools.count(1)
        self.cluster_ips: dict[str, str] = {}
        self.rules = ""
        commands = [f"address replace {own} dev lo" for own in [NODE, API_SERVER, DNS, WORLD]]
        # The node's own calls need a route before their destination is changed.
        commands += [f"route replace {SERVICES} dev lo src {NODE}"]
        node.run("ip", "-batch", "-", stdin="\n".join(commands))
        with node.network():
            resolver = cleanup.enter_context(socketserver.UDPServer((DNS, 53), self._resolve))
        threading.Thread(target=resolver.serve_forever, args=(0.05,), daemon=True).start()
        cleanup.callback(resolver.shutdown)

    def serve(self, name: str, answer: Answer, port: int = 80) -> Server:
        """A server that is outside the cluster, as far as pods can tell."""
        self.records[name] = [WORLD]
        with self.node.network():
            return Server(answer, port=port, host=WORLD)

    def address(self, service: str, namespace: str) -> str:
        return self.cluster_ips[f"{service}.{namespace}.svc.{DOMAIN}"]

    def route(self, services: Iterable[tuple[Object, list[Object]]]) -> None:
        """Takes each Service with its ready pods. New connections go to those in turn."""
        rules = []
        for service, pods in services:
            name = "{name}.{namespace}.svc.".format(**service["metadata"]) + DOMAIN
            if service["spec"].get("clusterIP") == "None":
                self.records[name] = [pod["status"]["podIP"] for pod in pods]
                continue
            if name not in self.cluster_ips:
                self.cluster_ips[name] = SERVICES.replace("0/24", str(next(self.numbers)))
            self.records[name] = [self.cluster_ips[name]]
            for port in service["spec"]["ports"] if pods else []:
                target = port.get("targetPort", port["port"])
                turns = ", ".join(
                    f"{turn} : {pod['status']['podIP']} . {port_number(pod, target)}"
                    for turn, pod in enumerate(pods)
                )
                rules.append(
                    f"ip daddr {self.cluster_ips[name]} tcp dport {port['port']} "
                    f"dnat ip addr . port to numgen inc mod {len(pods)} map {{ {turns} }}"
                )
        if (text := "\n".join(rules)) != self.rules:
            self.rules = text
            self.node.run("nft", "-f", "-", stdin=_table(text))

    def _resolve(self, request: Any, client: Any, _: object) -> Any:
        packet, socket = request
        answer = dns.message.make_response(dns.message.from_wire(packet), recursion_available=True)
        [question] = answer.question
        if not (addresses := self.records.get(question.name.to_text(True).lower())):
            answer.set_rcode(dns.rcode.NXDOMAIN)
        elif question.rdtype == dns.rdatatype.A:
            answer.answer.append(dns.rrset.from_text(question.name, 5, "IN", "A", *addresses))
        socket.sendto(answer.to_wire(), client)


def port_number(pod: Object, port: int | str) -> int:
    if isinstance(port, int):
        return port
    containers = pod["spec"].get("initContainers", []) + pod["spec"]["containers"]
    ports = (known for container in containers for known in container.get("ports", []))
    return next(int(known["containerPort"]) for known in ports if known.get("name") == port)


def _table(rules: str) -> str:
    """What no rule took has no endpoint, and is refused as kube-proxy refuses it."""
    refuse = f"ip daddr {SERVICES} reject"
    return f"""
        table ip services
        delete table ip services
        table ip services {{
            chain endpoints {{
                {rules}
            }}
            chain from_pods {{ type nat hook prerouting priority -100; jump endpoints; }}
            chain from_node {{ type nat hook output priority -100; jump endpoints; }}
            chain refuse_pods {{ type filter hook forward priority 0; {refuse}; }}
            chain refuse_node {{ type filter hook output priority 0; {refuse}; }}
        }}
    """
