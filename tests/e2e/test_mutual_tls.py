"""Client certificates, tokens that are bound to them, and SPIFFE IDs."""

import ssl

import httpx
import pytest
from checks import assert_refused, python_initiator

from lab.pki import Pki, trusting
from peer.initiator import Rejected

SPIFFE_ID = "spiffe://a.test/ns/research/scout"


def tls_of(lab, pki, **more):
    return {"cert": str(pki.cert), "key": str(pki.key), "extra_roots": [str(lab.pki.ca)], **more}


def asking(lab, *accepted):
    authorities = lab.write("clients.pem", "".join(pki.ca.read_text() for pki in accepted))
    return tls_of(lab, lab.pki, client_ca=authorities)


def presenting(lab, pki):
    context = trusting(lab.pki.ca)
    context.load_cert_chain(pki.cert, pki.key)
    return context


def test_a_token_works_only_with_the_certificate_that_got_it(lab):
    ours, other, stranger = (Pki(lab.folder / name) for name in ("own", "other", "stranger"))
    agent = lab.server()
    lab.agent("b", agent, trust=[lab.pin("a", grant=["*"])], tls=asking(lab, ours, other))
    with pytest.raises(Rejected, match="client certificate"):
        python_initiator(lab).get_offer()
    with pytest.raises(httpx.TransportError):
        python_initiator(lab, context=presenting(lab, stranger))

    initiator = python_initiator(lab, context=presenting(lab, ours))
    initiator.shake_hands()
    for context in (presenting(lab, other), None):
        stolen = lab.direct("b", context).get("/data/public/x", headers=initiator.headers)
        assert_refused(stolen, "session_required", "certificate")
    assert not agent.seen
    assert initiator.call("/data/public/x").status_code == 200


def test_the_gate_shows_its_certificate_to_peers_and_not_for_the_agent(lab):
    client_pki, context = Pki(lab.folder / "own"), lab.pki.server_context()
    context.load_verify_locations(client_pki.ca)
    context.verify_mode = ssl.CERT_OPTIONAL
    site = lab.server(lambda seen: seen.reply(seen.handler.connection.getpeercert()), tls=context)
    caller = {"tls": tls_of(lab, client_pki), "egress": {"allow": [f"site.test:{site.port}"]}}
    pair = lab.pair(caller, tls=asking(lab, client_pki))
    assert pair.call("/data/public/x").status_code == 200
    assert pair.caller.client.get(f"https://site.test:{site.port}/").json() is None


@pytest.mark.parametrize("in_certificate", [SPIFFE_ID, f"{SPIFFE_ID}-2", ""])
def test_a_spiffe_id_must_be_the_one_in_the_certificate(lab, in_certificate):
    svid = Pki(lab.folder / "svid", uri=in_certificate)
    caller = {"agent": {"id": SPIFFE_ID, "origin": lab.origin("a")}, "tls": tls_of(lab, svid)}
    pair = lab.pair(caller, tls=asking(lab, svid))
    reply = pair.call("/data/public/x")
    if in_certificate == SPIFFE_ID:
        assert [seen.headers["ATN-Peer"] for seen in pair.agent.seen] == [SPIFFE_ID], reply.text
    else:
        assert_refused(reply, "handshake_rejected", "TLS client certificate")
        assert not pair.agent.seen


def test_an_agent_with_a_spiffe_id_can_be_called(lab):
    name, origin = "spiffe://test/librarian", lab.origin("b")
    pair = lab.pair(peer={"id": name, "base_url": origin}, agent={"id": name, "origin": origin})
    assert pair.call("/data/public/x").status_code == 200
    assert pair.caller.events("session")[0]["peer"] == name
