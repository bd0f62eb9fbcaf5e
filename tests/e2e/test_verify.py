"""`verify`: one signed thing, checked offline."""

import json

import cbor2
import pytest
from jwcrypto.common import base64url_encode

from lab import cli, eventually
from lab.scitt import Transparency
from peer import jose
from peer.party import Party, link


def verify(lab, content, *signers, at=None):
    """The exit code and the report. A signer is a key or an agent's name."""
    file = lab.folder / "thing"
    if isinstance(content, bytes):
        file.write_bytes(content)
    else:
        lab.write(file.name, content)
    options = ["--at", jose.when(at)] if at else []
    for key in (lab.key(signer) if isinstance(signer, str) else signer for signer in signers):
        options += ["--key", lab.write(f"{key.thumbprint()}.jwk", jose.public(key))]
    done = cli("verify", file, "--json", *options)
    return done.returncode, json.loads(done.stdout) if done.stdout else done.stderr


def changed(payload):
    return base64url_encode(json.dumps(json.loads(jose.payload(f".{payload}")) | {"more": 1}))


def tampered(thing):
    if isinstance(thing, list):
        return [thing[0] | {"scope": ["task-execute"]}]
    parts = jose.flattened(thing) if isinstance(thing, str) else thing
    return parts | {"payload": changed(parts["payload"])}


def signed(lab, kind):
    party = Party("https://a.test/agent", lab.key("a"))
    party.publish()
    head = {"seq": 1, "head": "sha256:" + "0" * 64, "time": jose.when()}
    others = {
        "Index": party.index,
        "chain": party.chain,
        "message": party.message("hello"),
        "checkpoint": party.sign("", {"v": "atn-gate-checkpoint-1", **head}),
    }
    return (party.artifacts | others)[kind]


@pytest.fixture
def session(lab):
    """The line of b's audit log that holds a receipt."""
    pair = lab.pair()
    assert pair.call("/data/public/x").text == "ok"
    pair.callee.stop()
    lines = map(json.loads, (pair.callee.state / "audit.jsonl").read_text().splitlines())
    return next(line for line in lines if line["type"] == "session")


DATED = ["manifest", "delegation", "provenance", "Index", "chain"]


@pytest.mark.parametrize("kind", [*DATED, "message", "checkpoint"])
def test_a_thing_is_valid_only_unchanged_and_under_its_signers_key(lab, kind):
    thing = signed(lab, kind)
    code, report = verify(lab, thing, "a")
    assert (code, report["kind"], report["valid"]) == (0, kind, True)
    assert verify(lab, thing, "b")[0] == 1
    assert verify(lab, tampered(thing), "a")[0] == 1


@pytest.mark.parametrize("kind", DATED)
def test_dates_are_judged_at_the_given_time(lab, kind):
    thing = signed(lab, kind)
    assert [verify(lab, thing, "a", at=at)[0] for at in (-7200, 1800, 7200)] == [1, 0, 1]


@pytest.mark.parametrize("kind", ["manifest", "message", "checkpoint"])
def test_there_is_no_verdict_without_a_key(lab, kind):
    code, error = verify(lab, signed(lab, kind))
    assert (code, "--key" in error) == (2, True)


@pytest.mark.parametrize("kind", ["Index", "chain"])
def test_a_thing_that_brings_its_own_key_is_said_to(lab, kind):
    code, report = verify(lab, signed(lab, kind))
    assert (code, "names itself" in report["notes"][-1]) == (0, True)


def test_each_link_must_be_issued_by_the_subject_before_it(lab):
    first = link(lab.key("a"), jose.did(lab.key("b")), ["data-read"])
    for issuer, code in (("b", 0), ("c", 1)):
        chain = [first, link(lab.key(issuer), "agent:https://c.test/agent", ["data-read"])]
        assert verify(lab, chain, "a")[0] == code


def test_an_unsigned_thing_is_invalid(lab):
    payload = signed(lab, "manifest").split(".")[1]
    header = base64url_encode(json.dumps({"alg": "none"}))
    assert verify(lab, f"{header}.{payload}.", "a")[0] in (1, 2)


@pytest.mark.parametrize("content", ["", "words", "{}", "[]", "[1]", '{"signatures":[]}', b"\xd2"])
def test_nonsense_is_never_valid(lab, content):
    assert verify(lab, content, "a")[0] in (1, 2)


def test_a_receipt_is_checked_under_each_given_key(lab, session):
    receipt = session["receipt"]
    assert verify(lab, receipt, "a", "b")[0] == 0
    code, report = verify(lab, receipt, "b")
    assert (code, "unchecked" in report["notes"][-1]) == (0, True)
    assert verify(lab, receipt, "b", "c")[0] == 1
    assert verify(lab, tampered(receipt), "a", "b")[0] == 1
    assert verify(lab, receipt | {"signatures": receipt["signatures"][:1] * 2}, "a", "b")[0] == 1


def test_a_receipt_stripped_of_a_given_partys_signature_is_invalid(lab, session):
    receipt = session["receipt"]
    assert verify(lab, receipt, "a", "b")[0] == 0
    for signature in receipt["signatures"]:
        assert verify(lab, receipt | {"signatures": [signature]}, "a", "b")[0] == 1


def test_a_receipt_holds_only_while_its_session_does(lab, session):
    for thing in (session, session["receipt"]):
        codes = [verify(lab, thing, "a", "b", at=at)[0] for at in (-7200, 1, 999_999)]
        assert codes == [1, 0, 1]


def test_a_session_line_is_checked_with_its_artifacts(lab, session):
    assert [verify(lab, session, name)[0] for name in "bc"] == [0, 1]
    for name in session["artifacts"]:
        others = {label: jws for label, jws in session["artifacts"].items() if label != name}
        swapped = others | {name: signed(lab, "manifest")}
        for artifacts in (others, swapped):
            assert verify(lab, session | {"artifacts": artifacts}, "b")[0] == 1


@pytest.mark.parametrize("member", ["peer", "peer_key", "session_id", "role"])
def test_a_session_line_must_say_what_its_receipt_does(lab, session, member):
    other = jose.public(lab.key("c")) if member == "peer_key" else "https://c.test/agent"
    assert [verify(lab, line, "b")[0] for line in (session, session | {member: other})] == [0, 1]


def test_a_session_lines_peer_must_be_the_given_one(lab, session):
    assert [verify(lab, session, "b", name)[0] for name in "ac"] == [0, 1]


def test_a_statement_is_checked_with_its_inclusion_receipt(lab):
    service = Transparency()
    server = lab.server(service, tls=True)
    gate = lab.agent("a", transparency={"url": f"https://db.test:{server.port}"})
    kept = eventually(lambda: list(gate.state.glob("scitt/logged/*.cose")))[0].read_bytes()

    for statement, keys, note in [
        (kept, ["a", service.key], "has logged it"),
        (kept, ["a"], "unchecked"),
        (service.statements[0], ["a"], "no inclusion receipt"),
    ]:
        code, report = verify(lab, statement, *keys)
        assert (code, report["kind"], note in report["notes"][-1]) == (0, "statement", True)
    assert verify(lab, kept, "a", "c")[0] == 1
    assert verify(lab, kept, "c")[0] == 1
    protected, unprotected, payload, signature = cbor2.loads(kept).value
    forged = cbor2.CBORTag(18, [protected, unprotected, payload + b" ", signature])
    assert verify(lab, cbor2.dumps(forged), "a")[0] == 1
