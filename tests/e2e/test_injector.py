"""`injector`: AdmissionReview over TLS."""

import copy
import shutil
import socket

import httpx
import pytest
from pods import injected, named, pod, variables

from lab import cli
from lab.pki import Pki
from lab.webhook import Webhook


@pytest.fixture
def own_pki(tmp_path):
    return Pki(tmp_path / "pki")


@pytest.fixture
def webhook(tmp_path, own_pki):
    arguments = ["injector", f"--tls-cert={own_pki.cert}", f"--tls-key={own_pki.key}"]
    webhook = Webhook(tmp_path / "injector.log", arguments, own_pki.ca)
    yield webhook
    webhook.close()


def denial(response):
    assert response["allowed"] is False
    assert "patch" not in response
    return response["status"]["message"]


def test_a_labelled_pod_gets_what_inject_would_give_it(webhook):
    manifest = pod({"atn-gate/secret": "keys"}, readinessProbe={"tcpSocket": {"port": 8000}})
    admitted = webhook.admit(manifest)
    assert admitted == injected(manifest) != manifest
    assert webhook.review(admitted).keys() == {"uid", "allowed"}


def test_a_container_that_a_later_webhook_adds_is_gated_and_vetted(webhook):
    admitted = webhook.admit(pod())
    admitted["spec"]["initContainers"].insert(0, late := {"name": "late", "image": "late:1"})
    again = named(webhook.admit(admitted)["spec"]["initContainers"])
    assert list(again) == ["atn-gate-fence", "atn-gate", "late"]
    assert "HTTPS_PROXY" in variables(again["late"])
    late["securityContext"] = {"capabilities": {"add": ["NET_ADMIN"]}}
    assert "container late adds the capability NET_ADMIN" in denial(webhook.review(admitted))


def test_anything_else_passes_unchanged(webhook):
    unlabelled = pod(spec={"hostNetwork": True}) | {"metadata": {"name": "other"}}
    for response in [
        webhook.review(unlabelled),
        webhook.review(pod(), operation="UPDATE", oldObject=pod()),
        webhook.review(None, operation="DELETE", oldObject=pod()),
        webhook.review(pod(), kind={"group": "apps", "version": "v1", "kind": "Deployment"}),
    ]:
        assert response == {"uid": response["uid"], "allowed": True}


def test_a_denial_gives_every_reason(webhook):
    message = denial(webhook.review(pod(spec={"hostNetwork": True, "hostPID": True})))
    assert "hostNetwork" in message
    assert "hostPID" in message
    assert message in webhook.log.read_text()
    unnamed = pod()
    del unnamed["metadata"]["annotations"]
    assert "atn-gate/policy is missing" in denial(webhook.review(unnamed))
    assert "spec is not an object" in denial(webhook.review(pod() | {"spec": 3}))


def test_a_controllers_pod_is_warned_of_replicas_unless_they_share(webhook):
    owner = {"apiVersion": "apps/v1", "kind": "ReplicaSet", "name": "scout", "controller": True}
    alone, sharing = pod(), pod({"atn-gate/replicas": "shared"})
    for manifest in (alone, sharing):
        manifest["metadata"]["ownerReferences"] = [owner]
    [warning] = webhook.review(alone)["warnings"]
    assert "ReplicaSet has replicas" in warning
    assert "warnings" not in webhook.review(sharing)
    assert "--replicated" in webhook.admit(sharing)["spec"]["initContainers"][1]["args"]


def debugging(old, **container):
    new = copy.deepcopy(old)
    new["spec"].setdefault("ephemeralContainers", []).append({"name": "debug", **container})
    return {
        "pod": new,
        "oldObject": old,
        "operation": "UPDATE",
        "subResource": "ephemeralcontainers",
    }


def test_only_a_new_ephemeral_container_is_hardened(webhook):
    running = webhook.admit(pod())
    running["spec"]["ephemeralContainers"] = [{"name": "old", "targetContainerName": "atn-gate"}]
    result = webhook.admit(**debugging(running, targetContainerName="agent"))
    debug = result["spec"]["ephemeralContainers"].pop()
    assert result == running
    assert debug["securityContext"] == running["spec"]["containers"][0]["securityContext"]
    assert "SSL_CERT_FILE" in variables(debug)


def test_an_ephemeral_container_cannot_slip_the_fence(webhook):
    running = webhook.admit(pod({"atn-gate/secret": "keys"}))
    # Annotations can be changed once a pod runs.
    running["metadata"]["annotations"] = {}
    for container, reason in [
        ({"targetContainerName": "atn-gate"}, "targets atn-gate"),
        ({"securityContext": {"runAsUser": 1337}}, "1337"),
        ({"securityContext": {"privileged": True}}, "privileged"),
        ({"securityContext": {"capabilities": {"add": ["NET_ADMIN"]}}}, "NET_ADMIN"),
        ({"volumeMounts": [{"name": "atn-gate-state", "mountPath": "/x"}]}, "atn-gate-state"),
        ({"envFrom": [{"secretRef": {"name": "keys"}}]}, "Secret keys"),
    ]:
        assert reason in denial(webhook.review(**debugging(running, **container)))


def test_what_is_no_review_gets_an_error(webhook):
    old = b'{"apiVersion": "admission.k8s.io/v1beta1", "request": {"uid": "1"}}'
    for body in [b"", b"[]", b'{"apiVersion": "admission.k8s.io/v1"}', old, b"[" * 10_000]:
        assert webhook.request("POST", "/mutate", content=body).status_code == 400
    assert webhook.request("GET", "/mutate").status_code == 404
    assert webhook.request("GET", "/livez").status_code == 200


def test_a_new_certificate_is_used_once_its_key_is_there(webhook, own_pki, tmp_path):
    new = Pki(tmp_path / "new")
    shutil.copy(new.cert, own_pki.cert)
    assert webhook.request("GET", "/livez").status_code == 200
    assert "does not belong" in webhook.log.read_text()
    shutil.copy(new.key, own_pki.key)
    with pytest.raises(httpx.ConnectError, match="CERTIFICATE_VERIFY_FAILED"):
        webhook.request("GET", "/livez")
    webhook.ca = new.ca
    assert webhook.request("GET", "/livez").status_code == 200


def test_it_does_not_start_without_a_certificate(pki):
    done = cli("injector", "--listen=127.0.0.1:0", "--tls-cert", pki.key, "--tls-key", pki.key)
    assert done.returncode == 2
    assert "--tls-cert holds no certificate" in done.stderr


def test_sigterm_ends_it_cleanly(webhook):
    with socket.create_connection(("127.0.0.1", webhook.port)):
        assert webhook.request("GET", "/livez").status_code == 200
        webhook.process.terminate()
        assert webhook.process.wait(60) == 0


def test_a_second_call_keeps_what_the_api_server_has_added_to_the_gate(webhook):
    admitted = webhook.admit(pod())
    for container in admitted["spec"]["initContainers"]:
        container["resources"]["limits"]["cpu"] = "1"
        container["imagePullPolicy"] = "Always"
    assert webhook.review(admitted).keys() == {"uid", "allowed"}
