"""`issuer`: identities and the bundled store, for gates that show a pod's token."""

import json
import re
import socket
import subprocess

import httpx
import pytest
from checks import assert_refused
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec
from issued import ADDRESSES, Cluster, origin
from metered import Metered

from lab import BINARY, eventually
from lab.lab import READ, ROUTES
from lab.pki import NAMES
from lab.valkey import PASSWORD, Valkey

LIBRARY = f"{origin('librarian', 'library')}:8443"


def librarian(cluster, address):
    agent = cluster.lab.server()
    gate = cluster.lab.gate(
        cluster.environment("librarian", "library"),
        listen={"inbound": f"{address}:8443"},
        agent={"upstream": f"http://127.0.0.1:{agent.port}"},
        trust=[{"origin": origin("scout"), "root": "cluster", "grant": ["*"]}],
        capabilities=[READ],
        routes=ROUTES[:2],
    )
    return agent, gate


def caller(cluster, address, account="scout", **policy):
    return cluster.lab.gate(
        cluster.environment(account),
        hosts={"librarian.library.svc.cluster.local": address},
        trust=[{"origin": origin("*", "library"), "root": "cluster"}],
        peers=[{"id": f"{LIBRARY}/agent", "request": ["data-read"]}],
        **policy,
    )


def read(gate):
    return gate.client.get(f"{LIBRARY}/data/public/birds")


def gauge(gate, name):
    page = httpx.get(f"{gate.health}/metrics", trust_env=False).text
    found = re.search(rf"(?m)^atn_gate_{re.escape(name)} (\S+)", page)
    return found and float(found[1])


def test_an_agents_name_is_its_accounts_whatever_its_policy_says(lab):
    cluster, address = Cluster(lab, "--identity"), next(ADDRESSES)
    agent, _ = librarian(cluster, address)
    posing = {"agent": {"id": f"{origin('scout')}:8443/agent"}}
    for stranger in [
        caller(cluster, address, "thief"),
        caller(cluster, address, "thief", **posing),
    ]:
        assert read(stranger).headers["ATN-Denied"] == "handshake_rejected"
    assert not agent.seen
    assert read(caller(cluster, address)).text == "ok"
    assert agent.seen[0].headers["ATN-Peer"] == f"{origin('scout')}:8443/agent"


def test_the_issuer_takes_only_a_live_pods_token_and_only_the_key_of_a_request(lab):
    cluster = Cluster(lab, "--identity")
    wish = x509.CertificateSigningRequestBuilder(x509.Name.from_rfc4514_string("CN=bank"))
    wish = wish.add_extension(x509.SubjectAlternativeName([x509.DNSName("bank.test")]), False)
    csr = wish.sign(ec.generate_private_key(ec.SECP256R1()), hashes.SHA256())
    pem, key = csr.public_bytes(serialization.Encoding.PEM).decode(), lab.key("a")

    def ask(token):
        return cluster.post("/identity", token=token, key=key.export_public(True), csr=pem)

    good = cluster.api.token("lab", "scout", ["atn-gate"], pod="scout-1")
    issued = ask(good).json()
    certificate = x509.load_pem_x509_certificate(issued["certificate"].encode())
    names = certificate.extensions.get_extension_for_class(x509.SubjectAlternativeName).value
    assert [name.value for name in names] == ["scout.lab.svc.cluster.local"]
    assert issued["chain"][0]["cnf"] == {"jkt": key.thumbprint()}

    cluster.api.delete("Pod", "lab", "scout-1")
    for token in [
        good,
        "made.up.token",
        cluster.api.token("lab", "scout", pod="for-the-api-server"),
        cluster.api.token("lab", "scout", ["atn-gate"]),
        cluster.api.token("lab", "scout", ["atn-gate"], pod="expired", seconds=-120),
    ]:
        assert ask(token).status_code == 401
        assert token not in cluster.log.read_text()
    cluster.api.delete("ClusterRoleBinding", None, "issuer")
    assert ask(cluster.api.token("lab", "scout", ["atn-gate"], pod="new")).status_code == 503


def test_a_gate_needs_no_issuer_until_its_link_expires(lab):
    cluster, address = Cluster(lab, "--identity"), next(ADDRESSES)
    _, callee = librarian(cluster, address)
    scout = caller(cluster, address)
    cluster.stop()
    for gate in (callee, scout):
        gate.restart()
    assert read(scout).text == "ok"


def test_a_link_is_renewed_past_an_outage_and_a_refused_policy(lab):
    cluster, address = Cluster(lab, "--identity", "--lifetime=15s"), next(ADDRESSES)
    _, callee = librarian(cluster, address)
    expiry = 'certificate_expiry_timestamp_seconds{certificate="delegation"}'
    cluster.stop()
    first = gauge(callee, expiry)
    assert callee.reload(misspelt=True)["event"] == "reload_failed"
    eventually(lambda: gauge(callee, "identity_renewal_failing") == 1)
    cluster.start()
    eventually(lambda: gauge(callee, "identity_renewal_failing") == 0)
    assert gauge(callee, expiry) > first
    assert gauge(callee, "policy_stale") == 1
    assert read(caller(cluster, address)).text == "ok"


@pytest.mark.parametrize("name", ["token/token", "issued/tls.key", "issued/../token/token"])
def test_a_policy_cannot_send_the_gates_own_credentials(lab, name):
    env = Cluster(lab, "--identity").environment("scout")
    rule = {"to": "site.test", "secret": {"file": str(lab.folder / "pod-0" / name)}}
    listen = {"outbound": "127.0.0.1:0"}
    policy = lab.write("policy.yaml", {"version": 1, "listen": listen, "egress": {"allow": [rule]}})
    done = subprocess.run([BINARY, "serve", "-p", policy], env=env, capture_output=True, timeout=60)
    assert done.returncode == 2
    assert b"the gate's alone" in done.stderr


@pytest.fixture
def bundled(lab):
    (users := lab.folder / "users.acl").write_text(f"user default on >{PASSWORD} ~* &* +@all\n")
    valkey = Valkey(lab.folder / "valkey", f"aclfile {users}\n")
    lab.cleanup.callback(valkey.stop)
    password = f"--valkey-password-file={lab.write('password', PASSWORD)}"
    return valkey, Cluster(lab, "--identity", f"--valkey=redis://127.0.0.1:{valkey.port}", password)


def test_a_ceilings_budget_is_shared_by_its_namespace_alone(lab, bundled):
    model, (_, cluster) = Metered(lab), bundled
    hosts = dict.fromkeys(NAMES, "127.0.0.1")
    egress = {"models": [model.rule], "budget": {"max_tokens": 10_000}}
    ceiling = {"version": 1, "hosts": hosts, "egress": egress}
    own = {"models": [{"to": model.at, "api": "openai"}]}
    one, two, apart = (
        lab.gate(cluster.environment(*pod, ceiling), egress=own)
        for pod in [("one", "lab"), ("two", "lab"), ("one", "other")]
    )
    used = model.chat(one).json()["usage"]["total_tokens"]
    left = 'budget_remaining_tokens{budget="namespace"}'
    eventually(lambda: gauge(two, left) == 10_000 - used)
    assert gauge(two, 'budget_used_ratio{budget="namespace"}') == used / 10_000
    eventually(lambda: gauge(apart, left) == 10_000)
    long = [{"role": "user", "content": "word " * 20_000}]
    assert_refused(model.chat(two, messages=long), "budget_exhausted", "namespace's budget")
    assert len(model.server.seen) == 1


def test_a_namespaces_user_reaches_and_sees_no_other_keys(bundled):
    valkey, cluster = bundled
    login = cluster.post(
        "/store", token=cluster.api.token("lab", "a", ["atn-gate"], pod="a")
    ).json()
    with socket.create_connection(("127.0.0.1", valkey.port), 30) as connection:
        replies = connection.makefile()

        def ask(command):
            connection.sendall(f"{command}\r\n".encode())
            return replies.readline()

        assert ask(f"AUTH ns-lab {login['password']}") == "+OK\n"
        assert ask("SET atn-gate:1:{ns/lab}:x 1") == "+OK\n"
        others = [
            "GET atn-gate:1:{ns/lab2}:x",
            "SCAN 0",
            "KEYS *",
            "FLUSHALL",
            "ACL LIST",
            "MONITOR",
        ]
        for command in others:
            assert ask(command).startswith("-NOPERM"), command


def test_a_session_holds_at_each_replica_though_each_has_its_own_key(lab, bundled):
    (_, cluster), address = bundled, next(ADDRESSES)
    _, first = librarian(cluster, address)
    scout = caller(cluster, address)
    assert read(scout).text == "ok"
    first.stop()
    _, second = librarian(cluster, address)
    assert read(scout).text == "ok"
    assert len(scout.events("session")) == 1
    keys = {json.loads((gate.state / "agent.jwk").read_text())["x"] for gate in (first, second)}
    assert len(keys) == 2


def test_a_store_that_has_lost_its_users_gets_them_back(lab, bundled):
    valkey, cluster = bundled
    gate = lab.gate(cluster.environment("one"))
    assert valkey.ask("ACL DELUSER ns-lab") == ":1"
    eventually(lambda: gate.events("store_down"))
    eventually(lambda: gate.events("store_up"))
    assert gauge(gate, "store_up") == 1
