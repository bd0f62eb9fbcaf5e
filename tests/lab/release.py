"""A release of the chart, as far as admission: its injector runs as the chart has it run."""

import base64
from pathlib import Path

from .admission import entries, request
from .helm import Object, find, render
from .webhook import ENVELOPE, Webhook, creation, patched, response_to


class Denied(Exception):
    pass


def on_this_machine(objects: list[Object], workload: Object, folder: Path) -> list[str]:
    """Lays a workload's Secrets and ConfigMaps out in a folder. Gives its arguments for those."""
    spec = workload["spec"]["template"]["spec"]
    [container] = spec["containers"]
    arguments: list[str] = container["args"]
    for volume in spec["volumes"]:
        if source := volume.get("secret"):
            data = find(objects, "Secret", source["secretName"])["data"]
            files = {key: base64.b64decode(text).decode() for key, text in data.items()}
        else:
            source = volume["configMap"]
            files = find(objects, "ConfigMap", source["name"])["data"]
        (mounted := folder / volume["name"]).mkdir(parents=True, exist_ok=True)
        for item in source.get("items", [{"key": key, "path": key} for key in files]):
            (mounted / item["path"]).write_text(files[item["key"]])
        [path] = (m["mountPath"] for m in container["volumeMounts"] if m["name"] == volume["name"])
        arguments = [argument.replace(path, str(mounted)) for argument in arguments]
    return arguments


class Release:
    def __init__(self, folder: Path, *flags: object) -> None:
        self.objects = render(*flags, tests=True)
        injector = find(self.objects, "Deployment", "atn-gate-injector")
        arguments = on_this_machine(self.objects, injector, folder)
        client = find(self.objects, "MutatingWebhookConfiguration")["webhooks"][0]["clientConfig"]
        (ca := folder / "ca.crt").write_bytes(base64.b64decode(client["caBundle"]))
        name = "{name}.{namespace}.svc".format(**client["service"])
        self.injector = Webhook(folder / "injector.log", arguments, ca, name)

    def close(self) -> None:
        self.injector.close()

    def admit(self, place: Object, new: Object, old: Object | None = None) -> Object:
        """A pod or a ConfigMap after the webhooks. With `old`, a pod gains ephemeral containers."""
        review = creation(new, new["kind"]) | {"namespace": place["metadata"]["name"]}
        resource = review["resource"]["resource"]
        if old:
            review.update(operation="UPDATE", subResource="ephemeralcontainers", oldObject=old)
            resource += "/ephemeralcontainers"
        for kind in ("MutatingWebhookConfiguration", "ValidatingWebhookConfiguration"):
            for entry in entries(find(self.objects, kind), place, request(new, old, resource)):
                path = entry["clientConfig"]["service"]["path"]
                reply = self.injector.request("POST", path, json=ENVELOPE | {"request": review})
                if not (response := response_to(review, reply))["allowed"]:
                    raise Denied(response["status"]["message"])
                new = patched(new, response)
        return new
