"""Small manifests for the tests of `inject` and `injector`."""

import copy
import json
import subprocess

from lab import BINARY


def pod(annotations=None, spec=None, **agent):
    metadata = {
        "name": "scout",
        "labels": {"app": "scout", "atn-gate/inject": "enabled"},
        "annotations": {"atn-gate/policy": "scout", **(annotations or {})},
    }
    containers = [{"name": "agent", "image": "scout:1", **agent}]
    spec = {"securityContext": {"runAsUser": 1000}, "containers": containers, **(spec or {})}
    return copy.deepcopy({"apiVersion": "v1", "kind": "Pod", "metadata": metadata, "spec": spec})


def inject(manifests, *flags):
    if isinstance(manifests, dict):
        manifests = json.dumps(manifests)
    elif isinstance(manifests, list):
        manifests = "\n---\n".join(map(json.dumps, manifests))
    given = manifests if isinstance(manifests, bytes) else manifests.encode()
    command = [BINARY, "inject", *flags]
    done = subprocess.run(command, input=given, capture_output=True, env={}, timeout=60)
    done.stdout, done.stderr = done.stdout.decode(), done.stderr.decode()
    assert done.returncode == 0 or done.stdout == ""
    return done


def injected(manifest, *flags):
    done = inject(manifest, *flags)
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


def named(items):
    return {item["name"]: item for item in items}


def gate(manifest):
    return named(manifest["spec"]["initContainers"])["atn-gate"]


def variables(container):
    return {variable["name"]: variable.get("value") for variable in container["env"]}
