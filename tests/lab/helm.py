"""The real Helm, the chart's example, and Kubernetes' schemas."""

import json
import os
import subprocess
import sys
from pathlib import Path
from typing import Any

import yaml

from .gate import ROOT

Object = dict[str, Any]

CHART, EXAMPLE = ROOT / "helm/atn-gate", ROOT / "helm/example"


def helm(
    *arguments: object, version: int = 4, kubeconfig: Path = Path(os.devnull)
) -> subprocess.CompletedProcess[str]:
    """It knows of no cluster but the one in `kubeconfig`."""
    command = [str(ROOT / f"target/helm/helm{version}"), *map(str, arguments)]
    env = {"KUBECONFIG": str(kubeconfig), "HOME": str(ROOT / "target/helm/home")}
    return subprocess.run(command, capture_output=True, text=True, env=env, timeout=100)


def load(text: str) -> list[Object]:
    return [document for document in yaml.safe_load_all(text) if document]


def render(*flags: object, tests: bool = False, **options: Any) -> list[Object]:
    """What `helm install` would make, and with `tests`, what `helm test` would too."""
    skip = f"--skip-tests={not tests}"
    done = helm("template", "atn-gate", CHART, "-n", "gates", skip, *flags, **options)
    assert done.returncode == 0, done.stderr
    return load(done.stdout)


def find(objects: list[Object], kind: str, name: str | None = None) -> Object:
    [found] = (o for o in objects if o["kind"] == kind and name in (None, o["metadata"]["name"]))
    return found


def example(*flags: object) -> list[Object]:
    """All that following the example's steps would put in a cluster."""
    chart = render("-f", EXAMPLE / "values.yaml", *flags)
    return [*chart, *load((EXAMPLE / "agents.yaml").read_text())]


def validate(objects: list[Object], folder: Path, version: str = "1.37") -> None:
    file = folder / "manifests.yaml"
    file.write_text("\n---\n".join(map(json.dumps, objects)))
    tool = Path(sys.executable).with_name("kubernetes-validate")
    command = [str(tool), "--strict", "-k", version, str(file)]
    done = subprocess.run(command, capture_output=True, text=True)
    # It passes over a kind that it has no schema for.
    assert done.stdout.count("INFO") == len(objects), done.stdout + done.stderr
    assert done.returncode == 0, done.stdout


def beyond_restricted(spec: Object) -> list[str]:
    """Where a pod's spec breaks Pod Security's `restricted`, in the fields that the chart uses."""
    allowed = {"name", "configMap", "emptyDir", "persistentVolumeClaim", "projected", "secret"}
    faults = [key for key in ("hostNetwork", "hostPID", "hostIPC") if spec.get(key)]
    faults += [volume["name"] for volume in spec.get("volumes", []) if volume.keys() - allowed]
    for container in spec.get("initContainers", []) + spec["containers"]:
        context = spec.get("securityContext", {}) | container.get("securityContext", {})
        capabilities = context.get("capabilities", {})
        if not (
            context.get("runAsNonRoot")
            and context.get("runAsUser") != 0
            and context.get("allowPrivilegeEscalation") is False
            and not context.get("privileged")
            and context.get("seccompProfile") == {"type": "RuntimeDefault"}
            and "ALL" in capabilities.get("drop", [])
            and not capabilities.get("add")
        ):
            faults.append(container["name"])
    return faults
