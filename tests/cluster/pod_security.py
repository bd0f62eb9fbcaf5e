"""The controls of Pod Security's `restricted` level that bear on a gate, from its documentation."""

from collections.abc import Iterator

from lab.helm import Object

VOLUMES = {
    *("configMap", "csi", "downwardAPI", "emptyDir", "ephemeral"),
    *("persistentVolumeClaim", "projected", "secret"),
}


def violations(pod: Object) -> Iterator[str]:
    spec = pod["spec"]
    yield from (key for key in ["hostNetwork", "hostPID", "hostIPC"] if spec.get(key))
    for volume in spec.get("volumes", []):
        if not volume.keys() & VOLUMES:
            yield f"the type of volume {volume['name']}"
    for container in spec.get("initContainers", []) + spec["containers"]:
        own = container.get("securityContext", {})
        context = spec.get("securityContext", {}) | own
        capabilities = own.get("capabilities", {})
        seccomp = context.get("seccompProfile", {}).get("type")
        controls = {
            "privileged": not own.get("privileged"),
            "allowPrivilegeEscalation": own.get("allowPrivilegeEscalation") is False,
            "runAsNonRoot": context.get("runAsNonRoot"),
            "runAsUser": context.get("runAsUser") != 0,
            "seccompProfile": seccomp in ("RuntimeDefault", "Localhost"),
            "capabilities.drop": "ALL" in capabilities.get("drop", []),
            "capabilities.add": set(capabilities.get("add", [])) <= {"NET_BIND_SERVICE"},
            "procMount": own.get("procMount", "Default") == "Default",
            "hostPort": not any(port.get("hostPort") for port in container.get("ports", [])),
        }
        yield from (f"{key} of {container['name']}" for key, met in controls.items() if not met)
