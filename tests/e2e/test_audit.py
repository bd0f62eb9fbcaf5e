"""The audit log, and what `audit verify` finds in it."""

import functools
import hashlib
import json
import resource
import subprocess

import pytest
from checks import assert_refused, python_initiator
from metered import Metered

from lab import cli, eventually
from lab.lab import READ, TASK
from peer import jose


def log_of(gate):
    return gate.state / "audit.jsonl"


def entries(gate, kind=None):
    lines = map(json.loads, log_of(gate).read_text().split("\n")[:-1])
    return [line for line in lines if kind in (None, line["type"])]


def audit(gate, *options):
    done = cli("audit", "verify", "-p", gate.file, "--json", *options)
    assert done.stdout, done.stderr
    report = json.loads(done.stdout)
    assert done.returncode == (0 if report["valid"] else 1)
    return report


def sound(gate, *options):
    report = audit(gate, *options)
    assert report["valid"], report
    return report["checked"]


def rewrite(gate, lines, key=None):
    """Chains the lines anew, and with a key signs them anew too."""
    texts, prev = [], None
    for seq, line in enumerate(lines, 1):
        line = line | {"seq": seq, "prev": prev}
        if key and line["type"] == "checkpoint":
            head = {"seq": seq - 1, "head": prev, "time": line["time"]}
            line["jws"] = jose.sign(key, {"v": "atn-gate-checkpoint-1", **head})
        texts.append(json.dumps(line, separators=(",", ":")))
        prev = "sha256:" + hashlib.sha256(texts[-1].encode()).hexdigest()
    log_of(gate).write_text("\n".join(texts) + "\n")


def find(lines, **members):
    return next(line for line in lines if members.items() <= line.items())


def with_site(lab, **options):
    site = lab.server()
    gate = lab.agent("b", egress={"allow": [f"site.test:{site.port}"]}, audit=options)
    return gate, site, lambda: gate.client.get(f"http://site.test:{site.port}/")


def limit_files(gate, size=resource.RLIM_INFINITY):
    resource.prlimit(gate.process.pid, resource.RLIMIT_FSIZE, (size, resource.RLIM_INFINITY))


@pytest.fixture
def gate(lab):
    """Agent b, stopped after two calls of a's, during one of which it called out."""
    site = lab.server()
    at = f"site.test:{site.port}"
    task = TASK | {"external_calls": "listed_only", "conditions": {"destinations": [at]}}
    pair = lab.pair(capabilities=[READ, task], egress={"allow": [at]})
    assert pair.call("/data/public/x").text == "ok"
    with pair.in_force():
        assert pair.callee.client.get(f"http://{at}/").text == "ok"
    pair.caller.stop()
    pair.callee.stop()
    return pair.callee


def test_each_side_logs_the_receipt_with_its_artifacts_and_every_call(lab, gate):
    for side, role, calls in ((gate, "responder", 3), (lab.gates[1], "initiator", 2)):
        [session] = entries(side, "session")
        assert session["role"] == role
        receipt = jose.verify(json.dumps(session["receipt"]), lab.key("a"))
        digests = {name: jose.digest(jws) for name, jws in session["artifacts"].items()}
        assert (digests, len(digests)) == (receipt["artifact_digests"], 6)
        checked = sound(side)
        assert (checked["sessions"], checked["calls"], checked["unsigned_lines"]) == (1, calls, 0)
    assert log_of(gate).stat().st_mode & 0o077 == 0


def test_a_model_call_is_settled_in_the_log_without_its_secrets(lab):
    model = Metered(lab, secret={"env": "KEY"}).start({"max_tokens": 9999}, env={"KEY": "hush"})
    body = {"model": "m", "messages": [{"role": "user", "content": "hush"}]}
    assert model.post("/v1/chat/completions?q=hush", body).status_code == 200
    assert_refused(model.gate.client.get("http://other.test/?q=hush"), "destination_not_listed")
    model.gate.stop()
    assert [entry["verdict"] for entry in entries(model.gate, "decision")] == ["allow", "refuse"]
    assert [entry["tokens"] for entry in entries(model.gate, "settlement")] == [model.charged()]
    assert "hush" not in log_of(model.gate).read_text()


def test_a_sessions_token_bodies_and_queries_stay_out(lab):
    pair, initiator = lab.pair(), python_initiator(lab)
    initiator.shake_hands(capability_ids=["data-read", "task-execute"])
    assert initiator.call("/tasks/x?q=hush+", "POST", content="hush+").text == "ok"
    assert_refused(initiator.call("/data/private/x?q=hush+"), "out_of_scope")
    pair.callee.stop()
    assert len(pair.agent.seen) == 1
    assert [entry["verdict"] for entry in entries(pair.callee, "decision")] == ["allow", "refuse"]
    for secret in ("hush+", initiator.headers["ATN-Session-Token"], lab.key("b")["d"]):
        assert secret not in log_of(pair.callee).read_text()


def test_the_chain_goes_on_through_rotation_and_partial_accepts_a_lost_start(lab):
    gate, _, call = with_site(lab, rotate_bytes=1)
    for count in (1, 2, 3):
        call()
        eventually(lambda count=count: len(list(gate.state.glob("audit.*.jsonl"))) == count)
    gate.restart()
    gate.stop()
    parts = sorted(gate.state.glob("audit.*.jsonl"))
    assert sound(gate)["lines"] == entries(gate)[-1]["seq"]
    early = lab.write("early", parts[0].read_text().splitlines()[1])
    parts[1].unlink()
    assert (audit(gate, "--partial")["file"], audit(gate)["line"]) == (str(parts[2]), 1)
    parts[0].unlink()
    assert (audit(gate)["valid"], audit(gate, "--partial")["valid"]) == (False, True)
    assert not audit(gate, "--partial", "--checkpoint", early)["valid"], "it cannot be compared"


def test_stdout_gets_a_copy(lab, capfd):
    gate, _, call = with_site(lab, stdout=True)
    call()
    gate.stop()
    assert capfd.readouterr().out == log_of(gate).read_text()


def test_a_stalled_reader_of_stdout_does_not_stop_the_log(lab, monkeypatch):
    unread = functools.partial(subprocess.Popen, stdout=subprocess.PIPE, pipesize=4096)
    monkeypatch.setattr(subprocess, "Popen", unread)
    gate, site, call = with_site(lab, stdout=True)
    with gate.process.stdout:
        for _ in range(200):
            call()
        eventually(lambda: len(entries(gate, "decision")) >= len(site.seen) > 0, 10)


def test_a_torn_line_is_repaired_and_recorded(gate):
    whole, torn = log_of(gate).read_bytes(), b'{"v":1,"seq":'
    log_of(gate).write_bytes(whole + torn)
    sound(gate)
    gate.start()
    [repair] = entries(gate, "repair")
    digest = "sha256:" + hashlib.sha256(torn).hexdigest()
    assert (repair["dropped_bytes"], repair["dropped_digest"]) == (len(torn), digest)
    assert log_of(gate).read_bytes().startswith(whole)
    sound(gate)


@pytest.mark.parametrize("on_failure", ["refuse", "continue"])
def test_the_policy_says_what_passes_while_the_log_cannot_be_written(lab, monkeypatch, on_failure):
    # Python ignores SIGXFSZ, so a write beyond the limit then fails as on a full disk.
    ignoring = functools.partial(subprocess.Popen, restore_signals=False)
    monkeypatch.setattr(subprocess, "Popen", ignoring)
    gate, site, call = with_site(lab, on_failure=on_failure)
    gate.stop()
    # The limit binds every file, so the log must be the longest.
    lines = entries(gate)
    rewrite(gate, [lines[0] | {"padding": "x" * 999_999}, *lines[1:]], lab.key("b"))
    gate.start()
    limit_files(gate, log_of(gate).stat().st_size + 20)
    call()
    eventually(lambda: gate.events("audit_failed"))
    if on_failure == "refuse":
        assert_refused(call(), "store_unavailable", "audit log")
    else:
        assert call().text == "ok"
    assert len(site.seen) == (1 if on_failure == "refuse" else 2)
    limit_files(gate)
    eventually(lambda: gate.events("audit_resumed"))
    assert call().text == "ok"
    gate.stop()
    assert (len(entries(gate, "decision")), sound(gate)["lost_entries"]) == (3, 0)


def test_a_deleted_log_does_not_leave_the_gate_running_unrecorded(lab):
    gate, _, call = with_site(lab)
    log_of(gate).unlink()
    eventually(lambda: call().status_code == 503 or log_of(gate).exists(), 5)


def test_a_session_outlives_a_restart_in_the_log(lab):
    pair = lab.pair()
    assert pair.call("/data/public/x").text == "ok"
    eventually(lambda: sound(pair.callee)["calls"])
    pair.callee.restart()
    assert pair.call("/data/public/x").text == "ok"
    pair.callee.stop()
    assert (sound(pair.callee)["sessions"], sound(pair.callee)["calls"]) == (1, 2)


def test_a_log_outlives_its_key(lab, gate):
    keys = [lab.write(f"{name}.pub", jose.public(lab.key(name))) for name in "bc"]
    gate.restart(agent=gate.policy["agent"] | {"key": str(lab.folder / "c.jwk")})
    gate.stop()
    assert sound(gate, "--key", keys[0], "--key", keys[1])["calls"] == 3
    assert "--key" in audit(gate, "--key", keys[0])["error"]


@pytest.mark.parametrize("harm", ["edit", "drop", "swap", "repeat", "garble"])
def test_tampering_is_caught_at_its_line(gate, harm):
    lines = log_of(gate).read_text().splitlines(keepends=True)
    for at in range(len(lines) - 1):
        this, following = lines[at : at + 2]
        harmed = {
            "edit": [this.replace('"time":"2', '"time":"3'), following],
            "drop": [following],
            "swap": [following, this],
            "repeat": [this, this, following],
            "garble": [this[:30] + "\n", following],
        }[harm]
        log_of(gate).write_text("".join(lines[:at] + harmed + lines[at + 2 :]))
        assert audit(gate).get("line") == at + 1 + (harm == "repeat")


def test_a_log_chained_anew_fails_at_the_next_checkpoint(lab, gate):
    lines = entries(gate)
    find(lines, type="decision")["rule"] = "another"
    rewrite(gate, lines)
    assert lines[audit(gate)["line"] - 1]["type"] == "checkpoint"
    rewrite(gate, lines, lab.key("c"))
    assert audit(gate)["line"] == 2
    rewrite(gate, [line for line in lines if line["type"] != "checkpoint"])
    assert "no checkpoint" in audit(gate)["error"]


@pytest.mark.parametrize("forgery", ["checkpoints stripped", "a stranger's key"])
def test_a_restart_does_not_vouch_for_a_forgery(lab, forgery):
    gate, _, call = with_site(lab)
    call()
    gate.stop()
    sound(gate)
    start, checkpoint, decision = entries(gate)[:3]
    decision["url"] = "http://innocent.test/"
    if forgery == "checkpoints stripped":
        rewrite(gate, [start, checkpoint, decision])
    else:
        start["key"] = jose.public(lab.key("c"))
        rewrite(gate, [start, checkpoint, decision, checkpoint], lab.key("c"))
    gate.start()
    report = audit(gate)
    assert not report["valid"] or report["checked"]["unsigned_lines"] > 0


def act(**changes):
    usual = {"capability": "data-read", "action": "read", "resource": "dataset:public/x"}
    return {"acts": [usual | {"effect": "read_only"} | changes]}


@pytest.mark.parametrize(
    ("direction", "changes", "mentions"),
    [
        ("inbound", act(), None),
        ("inbound", act(resource="dataset:private/x"), "agreed scope"),
        ("inbound", act(action="list"), "agreed scope"),
        ("inbound", act(capability="model-invoke"), "agreed scope"),
        ("inbound", {"time": "2999-01-01T00:00:00Z"}, "lasted"),
        ("inbound", {"session_id": "another"}, "no receipt"),
        ("outbound", {"url": "http://other.test/"}, "agreed scope"),
        ("outbound", {"to": "peer"}, "agreed scope"),
        ("outbound", {"url": "http://other.test/", "to": None}, ""),
        ("outbound", {"url": "http://other.test/", "to": "agent"}, ""),
    ],
)
def test_the_agents_own_key_cannot_put_a_call_in_scope(lab, gate, direction, changes, mentions):
    lines = entries(gate)
    call = find(lines, direction=direction)
    call |= changes
    rewrite(gate, lines, lab.key("b"))
    report = audit(gate)
    assert report.get("line") == (None if mentions is None else call["seq"])
    assert mentions is None or mentions in report["error"]


@pytest.mark.parametrize("member", ["artifacts", "receipt", "schema_destinations"])
def test_nor_can_it_change_what_was_agreed(lab, gate, member):
    sound(gate)
    lines = entries(gate)
    session = find(lines, type="session")
    if member == "artifacts":
        session[member]["responder_capability"] = jose.sign(lab.key("b"), {"v": "another"})
    elif member == "receipt":
        session[member]["signatures"].pop()
    else:
        session[member] = {"task-execute": ["other.test:80"]}
        find(lines, direction="outbound")["url"] = "http://other.test/"
    rewrite(gate, lines, lab.key("b"))
    assert not audit(gate)["valid"]


@pytest.mark.parametrize("form", ["line", "jws"])
def test_a_checkpoint_kept_elsewhere_shows_a_cut_or_rewritten_log(lab, gate, form):
    lines = entries(gate)
    kept = ["--checkpoint", lab.write("kept", lines[-1] if form == "line" else lines[-1]["jws"])]
    sound(gate, *kept)
    rewrite(gate, lines[:3])
    sound(gate)
    assert "cut off" in audit(gate, *kept)["error"]
    find(lines, type="decision")["rule"] = "another"
    rewrite(gate, lines, lab.key("b"))
    sound(gate)
    assert "given checkpoint" in audit(gate, *kept)["error"]


def test_every_given_checkpoint_counts(lab, gate):
    lines = entries(gate)
    first = lab.write("first", lines[-1])
    find(lines, type="decision")["rule"] = "another"
    rewrite(gate, lines, lab.key("b"))
    second = lab.write("second", entries(gate)[-1])
    assert not audit(gate, "--checkpoint", first, "--checkpoint", second)["valid"]
