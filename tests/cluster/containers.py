"""Turns a pod's spec into what the kubelet asks of the Container Runtime Interface."""

import re
from pathlib import Path

from cri_api.v1 import api_pb2 as cri

from lab.apiserver import ApiServer
from lab.helm import Object

from .network import DNS, DOMAIN
from .volumes import contents, field

MASKED = ["/proc/acpi", "/proc/kcore", "/proc/keys", "/proc/timer_list", "/sys/firmware"]
READ_ONLY = ["/proc/bus", "/proc/fs", "/proc/irq", "/proc/sys", "/proc/sysrq-trigger"]


def sandbox(pod: Object, folder: Path) -> Object:
    metadata = pod["metadata"]
    searches = [f"{metadata['namespace']}.svc.{DOMAIN}", f"svc.{DOMAIN}", DOMAIN]
    return {
        "metadata": {key: metadata[key] for key in ["name", "namespace", "uid"]},
        "hostname": "" if pod["spec"].get("hostNetwork") else metadata["name"],
        "labels": metadata.get("labels", {}),
        "annotations": metadata.get("annotations", {}),
        "log_directory": str(folder),
        "dns_config": {"servers": [DNS], "searches": searches, "options": ["ndots:5"]},
        "linux": {
            "cgroup_parent": "/pods",
            "security_context": {"namespace_options": _namespaces(pod)},
        },
    }


def container(
    api: ApiServer, pod: Object, spec: Object, folder: Path, volumes: dict[str, Path]
) -> Object:
    mounts = [("/etc/hosts", folder / "hosts", False)]
    for mount in spec.get("volumeMounts", []):
        source = volumes[mount["name"]] / mount.get("subPath", "")
        mounts.append((mount["mountPath"], source, mount.get("readOnly", False)))
    is_ours = re.search(r"(^|/)atn-gate[:@]", spec["image"])
    if not is_ours:
        mounts.append(("/usr", Path("/usr"), True))
    variables = _variables(api, pod, spec)
    limit = spec.get("resources", {}).get("limits", {}).get("memory")
    return {
        "metadata": {"name": spec["name"]},
        "image": {"image": "localhost/atn-gate" if is_ours else "localhost/programs"},
        "command": [_expand(word, variables) for word in spec.get("command", [])],
        "args": [_expand(word, variables) for word in spec.get("args", [])],
        "working_dir": spec.get("workingDir", ""),
        "envs": [{"key": key, "value": value} for key, value in variables.items()],
        "mounts": [
            {"container_path": target, "host_path": str(source), "readonly": is_read_only}
            for target, source, is_read_only in mounts
        ],
        "log_path": f"{spec['name']}.log",
        "linux": {
            "resources": {"memory_limit_in_bytes": _bytes(limit) if limit else 0},
            "security_context": _security(pod, spec, image_user=1337 if is_ours else 0),
        },
    }


def _namespaces(pod: Object) -> Object:
    network = cri.NODE if pod["spec"].get("hostNetwork") else cri.POD
    return {"network": network, "pid": cri.CONTAINER}


def _security(pod: Object, spec: Object, image_user: int) -> Object:
    wanted = pod["spec"].get("securityContext", {}) | spec.get("securityContext", {})
    user = wanted.get("runAsUser", image_user)
    assert user or not wanted.get("runAsNonRoot"), f"{spec['name']} would run as root"
    assert not wanted.get("privileged"), "the node runs no privileged container"
    profile = wanted.get("seccompProfile", {"type": "Unconfined"})["type"]
    capabilities = wanted.get("capabilities", {})
    return {
        "run_as_user": {"value": user},
        "run_as_group": {"value": wanted["runAsGroup"]} if "runAsGroup" in wanted else None,
        "supplemental_groups": [wanted["fsGroup"]] if "fsGroup" in wanted else [],
        "capabilities": {
            "add_capabilities": capabilities.get("add", []),
            "drop_capabilities": capabilities.get("drop", []),
        },
        "no_new_privs": not wanted.get("allowPrivilegeEscalation", True),
        "readonly_rootfs": wanted.get("readOnlyRootFilesystem", False),
        "seccomp": {"profile_type": profile},
        "namespace_options": _namespaces(pod),
        "masked_paths": MASKED,
        "readonly_paths": READ_ONLY,
    }


def _variables(api: ApiServer, pod: Object, spec: Object) -> dict[str, str]:
    def keys(kind: str, reference: Object) -> dict[str, str]:
        data = contents(api, kind, pod["metadata"]["namespace"], reference["name"])
        return {key: value.decode() for key, value in data.items()}

    variables = dict(api.env)
    for source in spec.get("envFrom", []):
        variables |= keys("Secret", source["secretRef"])
    for variable in spec.get("env", []):
        match variable.get("valueFrom"):
            case None:
                value = _expand(variable.get("value", ""), variables)
            case {"fieldRef": reference}:
                value = field(pod, reference)
            case {"secretKeyRef": reference}:
                value = keys("Secret", reference)[reference["key"]]
            case other:
                raise NotImplementedError(other)
        variables[variable["name"]] = value
    return variables


def _expand(text: str, variables: dict[str, str]) -> str:
    """`$$` is a dollar, and a name that is not defined yet stays as it was written."""
    return re.sub(
        r"\$\$|\$\(([^)]*)\)",
        lambda found: "$" if found[1] is None else variables.get(found[1], found[0]),
        text,
    )


def _bytes(quantity: str) -> int:
    return int(quantity[:-2]) << {"Ki": 10, "Mi": 20, "Gi": 30}[quantity[-2:]]
