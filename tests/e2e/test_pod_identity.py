"""Names from service accounts, on a real node: the chart's issuer, renewals and replicas."""

import json
import ssl
import time

import pytest
from agents_in_pods import LIBRARY, THREE_LINES, agent, curl, first_lines, gauge, policy, values
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec

from cluster import ON_THE_NODE
from cluster.admission import ACCOUNT_VOLUME, Denied
from cluster.cluster import RELEASE, named
from cluster.waiting import PATIENCE, until
from lab import cli
from lab.helm import example

pytest_plugins = ["cluster.fixtures"]
pytestmark = ON_THE_NODE

SCOUT = "https://scout.research.svc.cluster.local"
EXPIRY = 'atn_gate_certificate_expiry_timestamp_seconds{{certificate="{}"}}'
GATES_TOKEN = {
    "name": "token",
    "projected": {"sources": [{"serviceAccountToken": {"audience": "atn-gate", "path": "token"}}]},
}


@pytest.fixture(scope="module")
def cluster(empty_cluster):
    settings = values(
        identity={"lifetime": "12s"}, issuer={"replicas": 2}, valkey={"bundled": True}
    )
    empty_cluster.install(example(*settings))
    empty_cluster.apply([named("ServiceAccount", "research", "intruder")])
    empty_cluster.start("librarian")
    return empty_cluster


def as_account(account, policy=None, **spec):
    return agent("research", policy, spec={"serviceAccountName": account, **spec})


def rejection(pod):
    """Why the librarian would not shake its hand."""
    problem = json.loads(curl(pod, f"{LIBRARY}/public/birds"))
    assert problem["code"] == "handshake_rejected"
    return problem["detail"]


@pytest.fixture(scope="module")
def watched(cluster):
    """A scout that calls all the time, and when all that the two were first issued has expired."""
    manifest = cluster.template("scout")
    [container] = manifest["spec"]["containers"]
    container["args"] = [container["args"][0].replace("sleep(30)", "sleep(0.5)")]
    scout = cluster.run(manifest)
    return scout, max(
        gauge(cluster, pod, EXPIRY.format(certificate))
        for pod in [scout, *cluster.of("librarian")]
        for certificate in ["delegation", "inbound"]
    )


def test_two_agents_shake_hands_with_no_key_made_by_hand(cluster, watched):
    assert first_lines(watched[0]) == THREE_LINES
    assert {secret["metadata"]["namespace"] for secret in cluster.api.every("Secret")} == {RELEASE}
    assert {tuple(review["audiences"]) for review in cluster.api.reviews} == {("atn-gate",)}


def test_a_pod_that_looks_like_the_scout_but_for_its_account_is_not_trusted(cluster):
    manifest = as_account("intruder", "scout")
    manifest["metadata"]["name"] = manifest["metadata"]["labels"]["app"] = "scout"
    pod = cluster.run(manifest)
    assert "https://intruder.research.svc.cluster.local" in rejection(pod)


def test_nor_is_one_whose_policy_claims_the_scouts_name(cluster):
    librarian = LIBRARY.removesuffix(":8443/datasets")
    claiming = {
        "agent": {"id": f"{SCOUT}:8443/agent"},
        "trust": [{"origin": librarian, "root": "cluster"}],
        "peers": [{"id": f"{librarian}:8443/agent", "request": ["data-read"]}],
    }
    cluster.apply([policy("research", "claiming", **claiming)])
    pod = cluster.run(as_account("intruder", "claiming"))
    assert "does not start at a trusted root" in rejection(pod)


def test_a_pod_that_asks_the_issuer_itself_gets_only_its_own_name_and_only_while_it_lives(
    cluster, tmp_path
):
    pod = cluster.create(as_account("intruder", volumes=[GATES_TOKEN]))
    wanted = x509.SubjectAlternativeName([x509.DNSName(SCOUT.removeprefix("https://"))])
    draft = x509.CertificateSigningRequestBuilder(x509.Name([])).add_extension(wanted, False)
    signed = draft.sign(ec.generate_private_key(ec.SECP256R1()), hashes.SHA256())
    made = json.loads(cli("key", "new", tmp_path / "key").stdout)
    request = {"key": made["jwk"], "csr": signed.public_bytes(serialization.Encoding.PEM).decode()}

    def ask(token):
        return cluster.ask_issuer("/identity", token=token, **request)

    token = (pod.volume("token") / "token").read_text()
    issued = ask(token).json()
    assert issued["agent_id"] == "https://intruder.research.svc.cluster.local:8443/agent"
    certificate = x509.load_pem_x509_certificate(issued["certificate"].encode())
    names = certificate.extensions.get_extension_for_class(x509.SubjectAlternativeName).value
    assert {name.split(".")[0] for name in names.get_values_for_type(x509.DNSName)} == {"intruder"}

    # The token that every agent has is for the API server.
    assert ask((pod.volume(ACCOUNT_VOLUME["name"]) / "token").read_text()).status_code == 401
    cluster.delete(pod)
    assert ask(token).status_code == 401


def test_a_gated_pod_cannot_give_its_agent_the_gates_token_or_one_like_it(cluster):
    with pytest.raises(Denied, match="could pose as its gate"):
        cluster.create(as_account("scout", "scout", volumes=[GATES_TOKEN]))
    for volume in ["atn-gate-token", "atn-gate-issued"]:
        with pytest.raises(Denied, match=volume):
            cluster.create(
                agent("research", "scout", volumeMounts=[{"name": volume, "mountPath": "/taken"}])
            )


def test_the_agents_go_on_through_renewals_until_their_first_links_have_expired(cluster, watched):
    scout, expiry = watched
    until("the first links have expired", lambda: time.time() > expiry)
    rounds = scout.logs("agent").count("\n") // 3 + 2
    assert first_lines(scout, 3 * rounds) == THREE_LINES * rounds
    for pod in [scout, *cluster.of("librarian")]:
        assert pod.events("identity_renewed")
        assert pod.events("renewal_failed") == []
        assert gauge(cluster, pod, EXPIRY.format("delegation")) > expiry
    cluster.delete(scout)


def test_replicas_serve_behind_one_service_and_are_replaced_with_no_key_to_copy(cluster):
    [first], second = cluster.of("librarian"), cluster.start("librarian")
    service = cluster.network.address("librarian", "library"), 8443
    with cluster.node.network():
        certificates = {ssl.get_server_certificate(service, timeout=PATIENCE) for _ in range(2)}
    assert len(certificates) == 2, "each new connection goes to the other replica"

    scout = cluster.run(as_account("scout", "scout"))

    def read(name):
        assert curl(scout, f"{LIBRARY}/public/{name}") == f"the contents of /datasets/public/{name}"

    read("either")
    cluster.delete(first)
    read("second")
    cluster.start("librarian")
    cluster.delete(second)
    read("third")
