"""Plays the API server's admission of a new object, by the webhooks and policies that it holds."""

import base64
import copy
import ssl

import httpx

from lab.admission import AdmissionPolicy, entries, request
from lab.apiserver import ApiServer
from lab.helm import Object
from lab.webhook import ENVELOPE, creation, patched, response_to

from .network import Network
from .pod_security import violations
from .waiting import PATIENCE

ACCOUNT_FOLDER = "/var/run/secrets/kubernetes.io/serviceaccount"
ACCOUNT_VOLUME: Object = {
    "name": "kube-api-access",
    "projected": {
        "sources": [
            {"serviceAccountToken": {"path": "token"}},
            {"configMap": {"name": "kube-root-ca.crt"}},
            {
                "downwardAPI": {
                    "items": [
                        {"path": "namespace", "fieldRef": {"fieldPath": "metadata.namespace"}}
                    ]
                }
            },
        ]
    },
}


class Denied(Exception):
    pass


class Admission:
    def __init__(self, api: ApiServer, network: Network) -> None:
        self.api, self.network = api, network

    def admit(self, item: Object) -> Object:
        """The pod or ConfigMap as it would be stored."""
        namespace = self.api.get("Namespace", None, item["metadata"]["namespace"])
        if item["kind"] == "Pod":
            item = self._mutate(item, namespace)
            level = namespace["metadata"]["labels"].get("pod-security.kubernetes.io/enforce")
            if level == "restricted" and (faults := list(violations(item))):
                raise Denied(f"violates PodSecurity: {', '.join(faults)}")
        for policy in self.api.every("ValidatingAdmissionPolicy"):
            if faults := AdmissionPolicy(policy).faults(namespace, _summary(item)):
                raise Denied("; ".join(faults))
        for entry in self._entries("Validating", namespace, item):
            self._call(entry, item)
        return item

    def _mutate(self, pod: Object, namespace: Object) -> Object:
        pod = self._with_account(pod)
        called = self._entries("Mutating", namespace, pod)
        for entry in called:
            pod = patched(pod, self._call(entry, pod))
        # The built-in plugins run again, and if they change the pod, so may the webhooks.
        if (again := self._with_account(pod)) != pod:
            pod = again
            for entry in self._entries("Mutating", namespace, pod):
                if entry in called and entry.get("reinvocationPolicy") == "IfNeeded":
                    pod = patched(pod, self._call(entry, pod))
        return pod

    def _with_account(self, pod: Object) -> Object:
        """The ServiceAccount plugin."""
        pod = copy.deepcopy(pod)
        spec = pod["spec"]
        name = spec.setdefault("serviceAccountName", "default")
        account = self.api.get("ServiceAccount", pod["metadata"]["namespace"], name)
        if (account | spec).get("automountServiceAccountToken", True):
            if ACCOUNT_VOLUME not in spec.setdefault("volumes", []):
                spec["volumes"].append(ACCOUNT_VOLUME)
            mount = {"name": ACCOUNT_VOLUME["name"], "mountPath": ACCOUNT_FOLDER, "readOnly": True}
            for container in spec.get("initContainers", []) + spec["containers"]:
                if mount not in container.setdefault("volumeMounts", []):
                    container["volumeMounts"].append(mount)
        return pod

    def _entries(self, phase: str, namespace: Object, item: Object) -> list[Object]:
        configurations = self.api.every(f"{phase}WebhookConfiguration")
        return [e for each in configurations for e in entries(each, namespace, _summary(item))]

    def _call(self, entry: Object, item: Object) -> Object:
        service = entry["clientConfig"]["service"]
        name = "{name}.{namespace}.svc".format(**service)
        address = self.network.address(service["name"], service["namespace"])
        roots = base64.b64decode(entry["clientConfig"]["caBundle"]).decode()
        context = ssl.create_default_context(cadata=roots)
        where = {key: item["metadata"][key] for key in ["name", "namespace"]}
        review = creation(item, item["kind"]) | where
        with self.network.node.network(), httpx.Client(verify=context, trust_env=False) as client:
            reply = client.post(
                f"https://{address}:{service['port']}{service['path']}",
                params={"timeout": f"{entry['timeoutSeconds']}s"},
                json={**ENVELOPE, "request": review},
                extensions={"sni_hostname": name},
                timeout=PATIENCE,
            )
        response = response_to(review, reply)
        if not response["allowed"]:
            raise Denied(response["status"]["message"])
        return response


def _summary(item: Object) -> Object:
    return request(item, resource=f"{item['kind'].lower()}s")
