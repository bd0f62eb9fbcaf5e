"""The real injector, and the part of the API server that calls it."""

import base64
import copy
import json
import subprocess
import uuid
from pathlib import Path
from typing import Any

import httpx

from .gate import BINARY, free_port
from .helm import Object
from .pki import trusting
from .waiting import eventually

ENVELOPE = {"apiVersion": "admission.k8s.io/v1", "kind": "AdmissionReview"}


def creation(item: object, kind: str = "Pod") -> Object:
    """The request of a review, for a new object of a core kind."""
    resource = {"group": "", "version": "v1", "resource": f"{kind.lower()}s"}
    return {
        "uid": str(uuid.uuid4()),
        "kind": {"group": "", "version": "v1", "kind": kind},
        "resource": resource,
        "requestResource": resource,
        "namespace": "default",
        "operation": "CREATE",
        "userInfo": {"username": "kubernetes-admin", "groups": ["system:authenticated"]},
        "object": item,
        "oldObject": None,
        "dryRun": False,
    }


def response_to(request: Object, reply: httpx.Response) -> Object:
    assert reply.headers["content-type"] == "application/json", reply.text
    review = reply.json()
    response: Object = review.pop("response")
    assert (review, response["uid"]) == (ENVELOPE, request["uid"])
    return response


def patched(pod: Object, response: Object) -> Object:
    pod = copy.deepcopy(pod)
    if "patch" in response:
        assert response["patchType"] == "JSONPatch"
        for step in json.loads(base64.b64decode(response["patch"])):
            _, part, key = step["path"].split("/")
            assert step["op"] == "add"
            pod[part][key] = step["value"]
    return pod


class Webhook:
    def __init__(self, log: Path, arguments: list[str], ca: Path, name: str = "a.test") -> None:
        self.log, self.ca, self.name, self.port = log, ca, name, free_port()
        command = [str(BINARY), *arguments, f"--listen=127.0.0.1:{self.port}"]
        with log.open("wb") as file:
            self.process = subprocess.Popen(command, stderr=file, env={})
        eventually(lambda: '"ready"' in log.read_text() or self.process.poll() is not None)
        assert self.process.poll() is None, log.read_text()

    def close(self) -> None:
        self.process.kill()
        self.process.wait()
        assert "panicked" not in self.log.read_text()

    def request(self, method: str, path: str, **options: Any) -> httpx.Response:
        with httpx.Client(verify=trusting(self.ca), trust_env=False, timeout=60) as client:
            url, names = f"https://127.0.0.1:{self.port}{path}", {"sni_hostname": self.name}
            return client.request(method, url, extensions=names, **options)

    def review(self, pod: object, path: str = "/mutate", **changes: object) -> Object:
        request = creation(pod) | changes
        reply = self.request("POST", f"{path}?timeout=10s", json={**ENVELOPE, "request": request})
        return response_to(request, reply)

    def admit(self, pod: Object, path: str = "/mutate", **changes: object) -> Object:
        """The pod as the API server would store it."""
        response = self.review(pod, path, **changes)
        assert response["allowed"], response
        return patched(pod, response)
