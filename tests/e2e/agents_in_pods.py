"""Small agents for the tests on the node, and what those tests ask of them."""

import json
import re

from cluster.cluster import named
from cluster.waiting import until

LIBRARY = "https://librarian.library.svc.cluster.local:8443/datasets"
THREE_LINES = [
    "200 the contents of /datasets/public/birds",
    f"403 out_of_scope {LIBRARY}/staff/pay",
    "403 destination_not_listed https://paste.example/",
]

# Answers on each port that it is given with that port, the path and X-Forwarded-For.
ECHO = """
import socketserver, sys, threading
from http.server import BaseHTTPRequestHandler

class Echo(BaseHTTPRequestHandler):
    def do_GET(self):
        self.send_response(200)
        self.end_headers()
        port, client = self.server.server_address[1], self.headers["X-Forwarded-For"]
        self.wfile.write(f"{port} {self.path} {client}".encode())

for server in [socketserver.ThreadingTCPServer(("", int(port)), Echo) for port in sys.argv[1:]]:
    threading.Thread(target=server.serve_forever).start()
"""


def values(**settings):
    """Helm's flags for them. The admission policy is on, so that it sees every real pod."""
    one = {"replicas": 1}
    defaults = {"injector": one, "issuer": one, "admissionPolicy": {"enabled": True}}
    return ["--set-json", json.dumps(defaults | settings)]


def policy(namespace, name, **keys):
    text = json.dumps({"version": 1, **keys})
    return named("ConfigMap", namespace, name, data={"atn-gate.yaml": text})


def agent(namespace, policy=None, annotations=(), spec=(), **container):
    """A pod that meets `restricted`, and does nothing unless told. With a policy, it is gated."""
    metadata = {"namespace": namespace, "generateName": "agent-"}
    if policy:
        metadata["labels"] = {"atn-gate/inject": "enabled"}
        metadata["annotations"] = {"atn-gate/policy": policy, **dict(annotations)}
    user = {"runAsUser": 1000, "runAsNonRoot": True, "seccompProfile": {"type": "RuntimeDefault"}}
    rights = {"allowPrivilegeEscalation": False, "capabilities": {"drop": ["ALL"]}}
    idle = {"name": "agent", "image": "agent:1", "command": ["sleep", "infinity"]}
    containers = [{**idle, "securityContext": rights, **container}]
    spec = {"securityContext": user, "containers": containers, **dict(spec)}
    return {"apiVersion": "v1", "kind": "Pod", "metadata": metadata, "spec": spec}


def echoing(*ports):
    """The keys of a container that runs ECHO."""
    probe = {"tcpSocket": {"port": ports[-1]}}
    return {"command": ["python3", "-c", ECHO, *map(str, ports)], "readinessProbe": probe}


def first_lines(pod, count=3):
    def lines():
        return pod.logs("agent").split("\n")[:-1]

    until(f"{count} lines", lambda: len(lines()) >= count, lambda: pod.logs("atn-gate"))
    return lines()[:count]


def curl(pod, *arguments):
    return pod.exec("agent", "curl", "-sS", *arguments)


def around_the_proxy(pod, *arguments):
    return curl(pod, "--noproxy", "*", *arguments)


def gauge(cluster, pod, series):
    """A budget's gauges appear only once the gate has asked its store."""

    def metrics():
        return cluster.request("GET", f"http://{pod.address}:14020/metrics").text

    pattern = re.compile(rf"(?m)^{re.escape(series)} (.*)")
    return float(until(series, lambda: pattern.search(metrics()), metrics)[1])
