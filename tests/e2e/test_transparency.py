"""Receipts and checkpoints on their way to a SCITT transparency service."""

import hashlib
import json
import threading

import cbor2
import pytest
import scitt_cose
from checks import python_initiator
from jwcrypto.jwk import JWK
from market import MANDATE, Market

from lab import Server, cli, eventually, free_port
from lab.scitt import Transparency
from peer import jose


def publishing(lab, service, **options):
    """Agent b, which publishes to the service."""
    server = lab.server(service, tls=True)
    return serving(lab, server.port, **options), server


def serving(lab, port, **options):
    transparency = {"url": f"https://db.test:{port}", **options}
    return lab.agent(
        "b", lab.server(), trust=[lab.pin("a", grant=["*"])], transparency=transparency
    )


def new_session(lab):
    initiator = python_initiator(lab)
    initiator.shake_hands(purpose="a private purpose")
    assert initiator.call("/data/public/x").text == "ok"


def files(gate, folder, kind=""):
    return sorted((gate.state / "scitt" / folder).glob(f"{kind}*.cose"))


def logged(gate, kind="", count=1):
    eventually(lambda: len(files(gate, "logged", kind)) >= count, 15)
    return files(gate, "logged", kind)


def opened(statement, key):
    parsed = scitt_cose.parse_signed_statement(statement, public_key_pem=key.export_to_pem())
    assert parsed["signature_verified"] is True, parsed
    return parsed


def receipt_of(gate):
    return json.loads(gate.events("session")[0]["receipt"])


def answering(status, times=1):
    statuses = [status] * times
    return lambda exchange: statuses and (exchange.reply(b"", statuses.pop()), True)


@pytest.mark.parametrize(("flow", "alg"), [(201, "EdDSA"), (202, "ES256"), (303, "EdDSA")])
def test_a_statement_is_kept_with_its_inclusion_receipt(lab, flow, alg):
    service = Transparency(flow, alg)
    gate, _ = publishing(lab, service)
    new_session(lab)
    kept = logged(gate, "receipt")[0].read_bytes()
    [sent] = [statement for statement in service.statements if b"atn-gate-statement-1" in statement]
    assert opened(kept, lab.key("b"))["payload"] == opened(sent, lab.key("b"))["payload"]
    [receipt] = scitt_cose.extract_receipts(kept)
    leaf, key = hashlib.sha256(sent).hexdigest(), service.key.export_to_pem()
    assert scitt_cose.verify_receipt(receipt, leaf_entry_hex=leaf, log_public_key_pem=key).ok
    eventually(lambda: not files(gate, "outbox"))


@pytest.mark.parametrize("alg", ["EdDSA", "ES256"])
def test_scitt_cose_verifies_a_statement(lab, alg):
    assert cli("key", "new", "--alg", alg, lab.folder / "b.jwk").returncode == 0
    key = lab.keys["b"] = JWK.from_json((lab.folder / "b.jwk").read_text())
    service = Transparency()
    gate, _ = publishing(lab, service)
    logged(gate, "checkpoint")
    statement = opened(service.statements[0], key)
    assert statement["issuer"].startswith("did:")
    assert statement["subject"] == "audit-log"
    assert jose.verify(statement["payload"].decode(), key)["v"] == "atn-gate-checkpoint-1"


@pytest.mark.parametrize("padding", [(0, 0), (0, 1), (1, 0), (2, 0), (4, 2), (6, 0), (512, 300)])
def test_a_proof_is_followed_in_a_tree_of_any_size(lab, padding):
    service = Transparency()
    service.padding = padding
    gate, _ = publishing(lab, service)
    new_session(lab)
    assert logged(gate, count=2)
    assert not gate.events("transparency_failed")


def test_a_trees_entry_may_be_the_whole_statement(lab):
    service = Transparency()
    service.entry = bytes
    assert logged(publishing(lab, service)[0])


def test_nothing_is_published_unless_the_policy_asks(lab):
    pair = lab.pair()
    assert pair.call("/data/public/x").text == "ok"
    assert not (pair.callee.state / "scitt").exists()


def test_only_hashes_are_published_by_default(lab):
    service = Transparency()
    gate, _ = publishing(lab, service)
    new_session(lab)
    statement = opened(logged(gate, "receipt")[0].read_bytes(), lab.key("b"))
    digest = jose.digest("." + receipt_of(gate)["payload"])
    assert json.loads(statement["payload"]) == {"v": "atn-gate-statement-1", "receipt": digest}
    for private in (b".test", b"purpose", receipt_of(gate)["payload"][:40].encode()):
        assert private not in b"".join(service.statements)


def test_whole_receipts_are_published_on_request(lab):
    gate, _ = publishing(lab, Transparency(), publish="receipts")
    new_session(lab)
    statement = opened(logged(gate, "receipt")[0].read_bytes(), lab.key("b"))
    assert json.loads(statement["payload"]) == receipt_of(gate)


def test_a_400_is_final(lab):
    service = Transparency()
    service.interfere = answering(400)
    gate, server = publishing(lab, service)
    [refused] = eventually(lambda: files(gate, "refused"))
    new_session(lab)
    logged(gate, "receipt")
    assert [request.body for request in server.seen].count(refused.read_bytes()) == 1
    assert gate.events("transparency_refused")


@pytest.mark.parametrize("status", [429, 500, 503])
def test_a_passing_failure_is_retried(lab, status):
    service = Transparency()
    service.interfere = answering(status, 2)
    gate, server = publishing(lab, service)
    logged(gate)
    assert [request.body for request in server.seen if request.body] == service.statements * 3
    assert not files(gate, "refused")


def test_a_statement_that_always_fails_does_not_hold_up_the_others(lab):
    service = Transparency()
    service.interfere = lambda exchange: (exchange.reply(b"", 503), True)
    gate, server = publishing(lab, service)
    for _ in range(2):
        new_session(lab)
    eventually(lambda: len(files(gate, "outbox")) == 3)
    gate.kill()
    server.seen.clear()
    service.interfere = lambda e: e.body == server.seen[0].body and (e.reply(b"", 500), True)
    gate.start()
    assert logged(gate, count=3)


@pytest.mark.parametrize(
    "fault", ["another key", "another entry", "not COSE", "not the pinned key"]
)
def test_a_wrong_receipt_is_not_kept(lab, fault):
    service, options = Transparency(), {}
    if fault == "another key":
        service.signer = jose.new_key()
    elif fault == "another entry":
        service.entry = lambda _: bytes(32)
    elif fault == "not COSE":
        service.interfere = lambda exchange: (exchange.reply(cbor2.dumps([1]), 201), True)
    else:
        options["key"] = jose.did(jose.new_key())
    gate, _ = publishing(lab, service, **options)
    assert "not valid" in eventually(lambda: gate.events("transparency_failed"))[0]["detail"]
    assert files(gate, "outbox")
    assert not files(gate, "logged")


def test_a_pinned_key_is_not_fetched(lab):
    service = Transparency()
    gate, server = publishing(lab, service, key=jose.did(service.key))
    logged(gate)
    assert {request.path for request in server.seen} == {"/entries"}


def test_the_service_may_change_its_key(lab):
    service = Transparency()
    gate, _ = publishing(lab, service)
    logged(gate)
    service.key = service.signer = jose.new_key()
    new_session(lab)
    assert logged(gate, "receipt")


@pytest.mark.parametrize("flow", [202, 303])
def test_a_location_elsewhere_is_not_followed(lab, flow):
    service, elsewhere = Transparency(flow), lab.server(tls=True)
    service.location = f"https://other.test:{elsewhere.port}/"
    gate, _ = publishing(lab, service)
    assert "leads away" in eventually(lambda: gate.events("transparency_failed"))[0]["detail"]
    assert elsewhere.connections == 0
    assert files(gate, "outbox")


def test_a_location_keeps_its_query(lab):
    service = Transparency(202)
    service.location = "/operations?id="
    assert logged(publishing(lab, service)[0])


def test_a_stalled_service_holds_up_no_session(lab):
    service, done = Transparency(), threading.Event()
    service.interfere = lambda _: not done.wait(60)
    gate, server = publishing(lab, service)
    eventually(lambda: server.seen)
    new_session(lab)
    assert not service.statements
    done.set()
    assert logged(gate, "receipt")


def test_every_receipt_arrives_though_the_service_was_down_and_the_gate_restarted(lab):
    service, port = Transparency(), free_port()
    gate = serving(lab, port)
    for count in (1, 2, 3):
        new_session(lab)
        eventually(lambda count=count: len(files(gate, "outbox", "receipt")) == count)
        gate.restart()
    lab.cleanup.callback(Server(service, lab.pki.server_context(), port).close)
    logged(gate, "receipt", 3)
    receipts = [json.loads(event["receipt"]) for event in gate.events("session")]
    subjects = {opened(statement, lab.key("b"))["subject"] for statement in service.statements}
    assert subjects == {
        "audit-log",
        *(jose.digest("." + receipt["payload"]) for receipt in receipts),
    }


def test_a_receipt_that_reached_the_log_but_not_the_outbox_still_arrives(lab):
    gate, _ = publishing(lab, Transparency())
    eventually(lambda: gate.events("transparency_logged"))
    outbox = gate.state / "scitt/outbox"
    outbox.rmdir()
    new_session(lab)
    eventually(lambda: gate.events("transparency_failed"))
    assert '"session"' in (gate.state / "audit.jsonl").read_text()
    gate.restart()
    assert logged(gate, "receipt")


def test_a_published_checkpoint_shows_that_the_log_was_cut(lab):
    gate, _ = publishing(lab, Transparency(), checkpoint_every="100ms")
    new_session(lab)
    kept = [word for path in logged(gate, "checkpoint", 2) for word in ("--checkpoint", path)]
    gate.kill()
    assert cli("audit", "verify", "-p", gate.file, *kept).returncode == 0
    log = gate.state / "audit.jsonl"
    log.write_text("".join(log.read_text().splitlines(keepends=True)[:2]))
    done = cli("audit", "verify", "-p", gate.file, *kept)
    assert (done.returncode, "cut off" in done.stdout) == (1, True)


@pytest.mark.parametrize("fault", ["rejected while polled", "unreadable receipt"])
def test_a_statement_that_can_never_be_logged_is_set_aside(lab, fault):
    def service(exchange):
        if exchange.path == "/.well-known/scitt-keys":
            Transparency()(exchange)
        elif fault == "unreadable receipt":
            exchange.reply(b"no receipt", 201)
        else:
            exchange.reply(
                b"", 303 if exchange.method == "POST" else 400, {"Location": "/entries/1"}
            )

    gate, server = publishing(lab, service)
    eventually(lambda: gate.events("transparency_refused"))
    registered = [exchange.body for exchange in server.seen if exchange.method == "POST"]
    assert registered.count(registered[0]) == (3 if fault == "unreadable receipt" else 1)
    assert not files(gate, "logged")


@pytest.mark.parametrize("is_regulated", [False, True])
def test_each_service_gets_an_oap_agreement_as_its_own_settings_say(lab, is_regulated):
    urls = [f"https://db.test:{lab.server(Transparency(), tls=True).port}" for _ in range(2)]
    services = [{"url": urls[0]}, {"url": urls[1], "publish": "receipts"}]
    down = {"url": f"https://db.test:{free_port()}"}
    mandate = MANDATE | {"oap": MANDATE["oap"] | {"redact": ["contact"]}}
    market = Market(lab, "oap", mandate=mandate, transparency=[*services, down])
    deal = market.countered()
    flags = {"regulated_obligations": ["bar:de"] * is_regulated}
    draft = deal.negotiation.draft_agreement(market.buyer.me, metadata=flags)
    assert deal.accept(agreement=draft).is_success

    def kept():
        found = sorted(market.gate.state.glob("scitt*/logged/agreement-*.cose"))
        return len(found) == 2 and found

    bare, full = (json.loads(cbor2.loads(path.read_bytes()).value[2]) for path in eventually(kept))
    assert bare == {"v": "atn-gate-statement-1", "agreement_hash": draft["agreement_hash"]}
    if is_regulated:
        assert full == bare
    else:
        assert full["agreement"]["terms"] == draft["terms"] | {"contact": "[redacted]"}
        assert full["agreement_hash"] == draft["agreement_hash"]
