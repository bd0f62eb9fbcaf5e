"""Chains with `did:web` issuers, and their revocation."""

import json

import pytest
from checks import assert_refused, python_initiator, read_until_cut, ticks

from lab import cli, eventually
from peer import jose
from peer.initiator import Rejected
from peer.party import link


class Website:
    """Serves DID documents and answers about revocation."""

    def __init__(self, lab):
        self.server, self.pages = lab.server(self.answer, tls=True), {}
        self.at = f"site.test:{self.server.port}"

    def answer(self, exchange):
        exchange.reply(*self.pages.get(exchange.path, (b"", 404)))

    def did(self, key, *path, purpose="assertionMethod"):
        did = ":".join([f"did:web:site.test%3A{self.server.port}", *path])
        method = {"id": f"{did}#k", "type": "JsonWebKey2020", "publicKeyJwk": jose.public(key)}
        document = {"id": did, "verificationMethod": [method], purpose: ["#k"]}
        self.pages[f"/{'/'.join(path) or '.well-known'}/did.json"] = (document,)
        return did


def rooted(lab, site, root):
    trust = [{"origin": lab.origin("a"), "root": root, "grant": ["*"]}]
    lab.agent("b", lab.server(), trust=trust, egress={"internal": [site.at]})
    return python_initiator(lab)


def two_links(lab, root_key, root, team_key, team):
    leaf = {"issuer": team, "cnf": {"jkt": lab.key("a").thumbprint()}}
    return [
        resigned(root_key, link(root_key, team, ["*"]), issuer=root),
        resigned(team_key, link(team_key, lab.id("a"), ["data-read"]), **leaf),
    ]


def resigned(key, signed, **changes):
    content = {name: value for name, value in signed.items() if name != "signature"} | changes
    return content | {"signature": jose.sign(key, content)}


@pytest.mark.parametrize("fault", [None, "another key", "no such purpose", "no document"])
def test_did_web_issuers_are_resolved_from_the_root_down(lab, fault):
    site, root_key, team_key = Website(lab), jose.new_key("ES256"), jose.new_key()
    root = site.did(root_key)
    purpose = "keyAgreement" if fault == "no such purpose" else "assertionMethod"
    team = site.did(jose.new_key() if fault == "another key" else team_key, "t", purpose=purpose)
    if fault == "no document":
        del site.pages["/t/did.json"]
    initiator = rooted(lab, site, root)
    initiator.party.chain = two_links(lab, root_key, root, team_key, team)
    if fault:
        with pytest.raises(Rejected, match=f"artifact_invalid.*{team}"):
            initiator.get_offer()
    else:
        initiator.shake_hands()
        assert initiator.call("/data/public/x").status_code == 200
    assert [seen.path for seen in site.server.seen] == ["/.well-known/did.json", "/t/did.json"]


@pytest.mark.parametrize("names_the_root", [False, True])
def test_nothing_is_fetched_for_a_chain_that_the_root_did_not_sign(lab, names_the_root):
    site, root, forger = Website(lab), jose.did(jose.new_key()), jose.new_key()
    team = site.did(forger, "t")
    initiator = rooted(lab, site, root)
    chain = two_links(lab, forger, root if names_the_root else team, forger, team)
    url = f"https://{site.at}/revoked"
    initiator.party.chain = [resigned(forger, genuine, revocation=url) for genuine in chain]
    with pytest.raises(Rejected):
        initiator.get_offer()
    assert site.server.connections == 0


def revocable(lab, side, max_stale="1h", names_the_site=True):
    """A pair in which one side's chain, made by `delegate`, can be revoked at /status."""
    site = Website(lab)
    site.pages["/status"] = ({"revoked": False},)
    root_key = jose.new_key()
    words = ["--key", lab.write("root.jwk", root_key.export()), "--issuer", site.did(root_key)]
    words += ["--to", lab.id(side), "--thumbprint", lab.key(side).thumbprint(), "--scope", "*"]
    chain = cli("delegate", *words, "--revocation", f"https://{site.at}/status").stdout
    delegated = {"agent": {"delegation": lab.write("chain.json", chain)}}
    checking = {
        "revocation": {"poll": "200ms", "max_stale": max_stale},
        "egress": {"allow": [site.at] * names_the_site},
    }
    assert json.loads(chain)[0]["issuer"].startswith("did:web:")
    return site, lab.pair(delegated, **checking) if side == "a" else lab.pair(checking, **delegated)


@pytest.mark.parametrize("side", "ab")
@pytest.mark.parametrize("answer", [({"revoked": True},), (b"", 410), (b"", 503)])
def test_revocation_ends_a_live_session_and_its_stream(lab, side, answer):
    site, pair = revocable(lab, side, max_stale="2s" if answer[-1] == 503 else "1h")
    pair.agent.answer = lambda exchange: exchange.stream(ticks(400))
    with pair.caller.client.stream("GET", f"{pair.url}/data/public/x") as reply:
        assert reply.status_code == 200
        site.pages["/status"] = answer
        assert read_until_cut(reply)[1] is False
    code = "handshake_rejected" if side == "a" else "handshake_failed"
    assert_refused(pair.call("/data/public/x"), code, "revoked")
    assert len(pair.agent.seen) == 1


def test_a_short_outage_ends_nothing_and_answers_are_reused(lab):
    site, pair = revocable(lab, "a")
    pair.callee.restart(revocation={"poll": "1h", "max_stale": "1h"})
    assert [pair.call("/data/public/x").status_code for _ in range(5)] == [200] * 5
    assert [seen.path for seen in site.server.seen].count("/status") == 1

    pair.callee.restart(revocation={"poll": "100ms", "max_stale": "1h"})
    assert pair.call("/data/public/x").status_code == 200
    site.pages["/status"], polls = (b"", 503), len(site.server.seen)
    eventually(lambda: len(site.server.seen) > polls + 2)
    assert pair.call("/data/public/x").status_code == 200


def test_a_stored_session_is_checked_again_after_a_restart(lab):
    site, pair = revocable(lab, "a")
    assert pair.call("/data/public/x").status_code == 200
    pair.callee.kill()
    site.pages["/status"] = ({"revoked": True},)
    pair.callee.restart()
    assert_refused(pair.call("/data/public/x"), "handshake_rejected", "revoked")
    assert len(pair.agent.seen) == 1


def test_no_first_answer_counts_as_revoked(lab):
    site, pair = revocable(lab, "a")
    site.pages["/status"] = ({"status": "fine"},)
    assert_refused(pair.call("/data/public/x"), "handshake_rejected", "counts as revoked")
    assert not pair.agent.seen


def test_a_peer_cannot_point_the_gate_at_a_private_address(lab):
    site, pair = revocable(lab, "a", names_the_site=False)
    assert_refused(pair.call("/data/public/x"), "handshake_rejected", "private_address")
    assert site.server.connections == 0


def test_a_reply_is_withheld_from_a_peer_that_was_revoked_while_it_waited(lab):
    site, pair = revocable(lab, "a")
    with pair.in_force() as reply:
        site.pages["/status"] = ({"revoked": True},)
        eventually(lambda: pair.callee.events("session_ended"))
        assert_refused(pair.callee.client.get(f"https://{site.at}/"), "external_calls_forbidden")
    assert_refused(reply.result(), "out_of_scope", "revoked")


def test_a_revoked_stream_does_not_move_to_a_session_under_a_new_chain(lab):
    site, pair = revocable(lab, "a")
    pair.agent.answer = lambda exchange: exchange.stream(ticks(400))
    with pair.caller.client.stream("GET", f"{pair.url}/data/public/x") as reply:
        assert lab.caller("a", "b").client.head(f"{pair.url}/tasks/x").status_code == 200
        site.pages["/status"] = ({"revoked": True},)
        assert read_until_cut(reply)[1] is False


@pytest.mark.parametrize(
    ("scheme", "grant", "reason"), [("http", ["*"], "https://"), ("https", [], "no grant")]
)
def test_revocation_is_asked_only_over_tls_and_for_a_peer_with_a_grant(lab, scheme, grant, reason):
    site = Website(lab)
    lab.agent("b", lab.server(), trust=[lab.pin("a", grant=grant)], egress={"internal": [site.at]})
    initiator = python_initiator(lab)
    url = f"{scheme}://{site.at}/flush"
    initiator.party.chain = [link(lab.key("a"), lab.id("a"), ["*"], revocation=url)]
    with pytest.raises(Rejected, match=reason):
        initiator.get_offer()
    assert site.server.connections == 0


def test_a_chain_that_the_origin_gives_an_agent_cannot_be_left_out(lab):
    origin_key = jose.new_key()
    pin = {"origin": lab.origin("a"), "thumbprint": origin_key.thumbprint(), "grant": ["*"]}
    lab.agent("b", lab.server(), trust=[pin | {"may_omit": ["delegation"]}])
    initiator = python_initiator(lab)
    initiator.party.signers["index"] = origin_key
    initiator.party.edits["hello"] = lambda hello: hello["initiator"]["artifacts"].pop("delegation")
    with pytest.raises(Rejected, match="artifacts_required"):
        initiator.get_offer()
