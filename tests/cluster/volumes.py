"""Fills a pod's volumes on the node, as the kubelet does."""

import base64
import os
import stat
from pathlib import Path

from lab.apiserver import AUDIENCE, ApiServer
from lab.helm import Object

from .node import Node

# The content and mode of each path.
Files = dict[str, tuple[bytes, int]]


def contents(api: ApiServer, kind: str, namespace: str, name: str) -> dict[str, bytes]:
    """The keys of a ConfigMap or a Secret."""
    item = api.get(kind, namespace, name)
    decode = base64.b64decode if kind == "Secret" else str.encode
    data = {key: decode(value) for key, value in item.get("data", {}).items()}
    return data | {key: text.encode() for key, text in item.get("stringData", {}).items()}


def field(pod: Object, reference: Object) -> str:
    """What the downward API gives for a `fieldRef`."""
    part, key = reference["fieldPath"].split(".")
    return str(pod[part][key])


class Volumes:
    def __init__(self, node: Node, api: ApiServer, pod: Object, folder: Path) -> None:
        self.node, self.api, self.pod, self.folder = node, api, pod, folder
        self.namespace = pod["metadata"]["namespace"]
        self.group = pod["spec"].get("securityContext", {}).get("fsGroup")
        self.paths = {v["name"]: self._prepare(v) for v in pod["spec"].get("volumes", [])}

    def _prepare(self, volume: Object) -> Path:
        [(kind, source)] = ((key, value) for key, value in volume.items() if key != "name")
        if kind == "hostPath":
            return self._on_node(source)
        path: Path = self.folder / volume["name"]
        if kind == "persistentVolumeClaim":
            path = Path("/var/lib/claims", self.api.get(*self._claim(source))["metadata"]["uid"])
        (folder := self.node.path(path)).mkdir(parents=True, exist_ok=True)
        is_writable = kind in ("emptyDir", "persistentVolumeClaim")
        # A new disk belongs to root, so that only `fsGroup` lets another user write to it.
        folder.chmod(0o777 if kind == "emptyDir" else 0o755)
        if not is_writable:
            files: Files = {}
            for part in source["sources"] if kind == "projected" else [{kind: source}]:
                files |= self._files(part, source.get("defaultMode", 0o644))
            _project(folder, files)
        if self.group is not None:
            _share(folder, self.group, 0o660 if is_writable else 0o440)
        return path

    def _claim(self, source: Object) -> tuple[str, str, str]:
        return "PersistentVolumeClaim", self.namespace, source["claimName"]

    def _on_node(self, source: Object) -> Path:
        path, kind = Path(source["path"]), source.get("type", "")
        if kind == "DirectoryOrCreate":
            self.node.run("mkdir", "-p", path)
        elif kind:
            self.node.run("test", {"Directory": "-d", "File": "-f"}[kind], path)
        return path

    def _files(self, part: Object, mode: int) -> Files:
        [(kind, source)] = part.items()
        if kind == "serviceAccountToken":
            token = self.api.token(
                self.namespace,
                self.pod["spec"]["serviceAccountName"],
                [source.get("audience", AUDIENCE)],
                self.pod["metadata"]["name"],
                source.get("expirationSeconds", 3600),
            )
            return {source["path"]: (token.encode(), mode if self.group is None else 0o600)}
        if kind == "downwardAPI":
            return {
                item["path"]: (field(self.pod, item["fieldRef"]).encode(), mode)
                for item in source["items"]
            }
        stored = {"configMap": "ConfigMap", "secret": "Secret"}[kind]
        name = source.get("secretName") or source["name"]
        if source.get("optional") and (stored, self.namespace, name) not in self.api.objects:
            return {}
        data = contents(self.api, stored, self.namespace, name)
        items = source.get("items") or [{"key": key, "path": key} for key in data]
        return {item["path"]: (data[item["key"]], item.get("mode", mode)) for item in items}


def _project(folder: Path, files: Files) -> None:
    """Each name is a link through `..data`, which is how the kubelet swaps them all at once."""
    (version := folder / "..1").mkdir()
    version.chmod(0o755)
    (folder / "..data").symlink_to(version.name)
    for name, (content, mode) in files.items():
        (version / name).write_bytes(content)
        (version / name).chmod(mode)
        (folder / name).symlink_to(f"..data/{name}")


def _share(folder: Path, group: int, rights: int) -> None:
    for path in [folder, *folder.rglob("*")]:
        if not path.is_symlink():
            os.chown(path, -1, group)
            path.chmod(path.stat().st_mode | rights | (stat.S_ISGID | 0o110) * path.is_dir())
