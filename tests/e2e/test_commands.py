"""The commands other than `serve`, and the example policies."""

import json
import os
import shutil
import ssl
import stat
import subprocess
from pathlib import Path

import httpx
import pytest
from checks import assert_refused
from jwcrypto.jwk import JWK

from lab import BINARY, Server, cli, free_port
from lab.lab import READ
from peer import jose
from peer.party import capability

POLICIES = Path(__file__).parents[2] / "policies"


def run_json(*arguments):
    done = cli(*arguments)
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


def test_the_demo_goes_as_it_should():
    done = cli("demo")
    assert (done.returncode, done.stderr) == (0, ""), done.stdout
    assert "402 budget_exhausted" in done.stdout
    assert "a receipt with 2 signatures" in done.stdout


@pytest.mark.parametrize(
    "command",
    ["demo", "serve", "check", "identity", "intersect", "key new", "delegate", "trust add"],
)
def test_each_command_has_help_with_an_example(command):
    assert f"atn-gate {command}" in cli(*command.split(), "--help").stdout.split("Example:")[1]
    assert cli(*command.split(), "--no-such-flag").returncode == 2


def test_the_usage_of_run_has_dashes_before_the_command():
    assert "Usage: atn-gate run [OPTIONS] -- <CMD>...\n" in cli("run", "--help").stdout


def test_completions_end_quietly_when_their_reader_has_gone():
    reader, writer = os.pipe()
    os.close(reader)
    with open(writer, "wb") as pipe:
        command = [BINARY, "completions", "bash"]
        done = subprocess.run(command, stdout=pipe, stderr=subprocess.PIPE, timeout=60)
    assert (done.returncode, done.stderr) == (0, b"")


def test_identity_makes_its_keys_once_and_keeps_them_private(lab):
    policy = lab.write("p.yaml", "version: 1\nagent: {id: 'https://a.test/x'}")
    identity = run_json("identity", "-p", policy)
    assert run_json("identity", "-p", policy) == identity
    assert identity["agent_id"] == "https://a.test/x"
    assert identity["thumbprint"] == JWK(**identity["jwk"]).thumbprint()
    assert "d" not in identity["jwk"]
    assert identity["did"].startswith("did:key:z6Mk")
    assert "PRIVATE" not in Path(identity["ca_file"]).read_text()
    for file in (lab.folder / ".atn-gate").iterdir():
        assert stat.S_IMODE(file.stat().st_mode) == (
            0o600 if file.suffix in (".key", ".jwk") else 0o644
        )


@pytest.mark.parametrize(
    ("name", "content"), [("agent.jwk", "{"), ("ca.key", "junk"), ("version", "2")]
)
def test_state_that_cannot_be_read_is_reported_and_never_replaced(lab, name, content):
    policy = lab.write("p.yaml", "version: 1")
    run_json("identity", "-p", policy)
    file = Path(lab.write(f".atn-gate/{name}", content))
    done = cli("identity", "-p", policy)
    assert (done.returncode, file.read_text()) == (2, content)
    assert name in done.stderr


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be"])
def test_check_reads_a_policy_however_it_was_saved_and_writes_nothing(lab, encoding):
    (lab.folder / "atn-gate.yaml").write_bytes(
        "version: 1\r\negress: {allow: [bücher.test]}\r\n".encode(encoding)
    )
    assert cli("check", cwd=lab.folder).stdout == "atn-gate.yaml is valid\n"
    assert len(list(lab.folder.iterdir())) == 1


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "version"),
        ("version: 2", "reads 1, not 2"),
        (
            "version: 1\negress:\n  alow: []",
            'line 3, column 3: unknown key "alow"; the nearest known key is "allow"',
        ),
        ("version: 1\negress: [", "line 2"),
        ("version: 1\negress: {rate_limit: 500 / Minute}", "not a rate such as 5/s, 500/min"),
        ("version: '1'", "without quotes"),
        ("version:\u00a01", "no-break space"),
        ("version: 1\negress: {rate_limit: }", "blank"),
        ("version: 1\negress: {budget: {max_cost_usd: $0.50}}", "plain number"),
        ("version: 1\nrevocation: {poll: 1h, max_stale: 1m}", "no less than poll"),
        ("version: 1\ntransparency: {url: 'https://a.test', key: x}", "transparency.key"),
        ("version: 1\ntls: {extra_roots: [gone.pem]}", "gone.pem"),
        ("version: 1\ntls: {cert: p.yaml, key: p.yaml}", "no certificate"),
        ("version: 1\nagent: {id: 'https://a.test/', key: p.yaml}", "agent.key"),
        ("version: 1\nstore: {url: 'redis://:hush@a.test'}", "holds a password"),
        (
            "version: 1\n"
            + "".join(f"k{n}: &k{n} [{f'*k{n - 1}, ' * 9 if n else ''}]\n" for n in range(30)),
            "line",
        ),
    ],
)
def test_a_bad_policy_is_an_error_that_names_the_cause(lab, text, message):
    # Some faults show only once the ports are open, and the usual one may be another test's.
    own_port = "\nlisten: {outbound: '127.0.0.1:0'}" if text.endswith("}") else ""
    policy = lab.write("p.yaml", text + own_port)
    for command in ("check", "serve"):
        done = cli(command, "-p", policy)
        assert done.returncode == 2
        assert message in done.stderr
        assert "hush" not in done.stderr
    assert json.loads(cli("check", "--json", "-p", policy).stdout)["valid"] is False


def test_a_port_in_use_is_named(lab):
    policy = {"version": 1, "listen": {"outbound": f"127.0.0.1:{lab.server().port}"}}
    done = cli("serve", "-p", lab.write("p.yaml", policy))
    assert done.returncode == 2
    assert "listen.outbound" in done.stderr


def test_the_health_port_answers(lab):
    port = free_port()
    lab.gate(listen={"health": f"127.0.0.1:{port}"})
    statuses = [
        httpx.get(f"http://127.0.0.1:{port}/{path}", trust_env=False).status_code
        for path in ("livez", "readyz", "x")
    ]
    assert statuses == [200, 200, 404]


def test_intersect_reads_a_jws_and_says_why_it_dropped(lab):
    wide = {"capabilities": [capability("data-read"), capability("data-write")]}
    narrow = {"capabilities": [capability(actions=["list"])]}
    done = cli("intersect", lab.write("a", jose.sign(jose.new_key(), wide)), lab.write("b", narrow))
    assert [agreed["actions"] for agreed in json.loads(done.stdout)] == [["list"]]
    assert done.stderr == "dropped data-write: the responder's manifest does not have it\n"
    assert cli("intersect", lab.write("a", "[]"), lab.write("b", narrow)).returncode == 2


def test_key_new_never_replaces_a_key(lab):
    made = run_json("key", "new", lab.folder / "root.jwk")
    assert cli("key", "new", lab.folder / "root.jwk").returncode == 2
    assert JWK.from_json((lab.folder / "root.jwk").read_text()).thumbprint() == made["thumbprint"]


def test_a_root_delegates_through_a_department_to_an_agent(lab):
    root, department = (
        run_json("key", "new", lab.folder / name) for name in ("root", "department")
    )
    upper = run_json(
        "delegate", "--key", root["file"], "--to", department["did"], "--scope", "task-execute"
    )
    to_agent = [
        "delegate",
        "--key",
        department["file"],
        "--chain",
        lab.write("upper", upper),
        "--to",
        lab.id("a"),
    ]
    to_agent += ["--thumbprint", lab.key("a").thumbprint()]
    assert "wider" in cli(*to_agent, "--scope", "data-read").stderr
    chain = lab.write("chain", run_json(*to_agent, "--scope", "task-execute:summarize"))

    pair = lab.pair(
        {"agent": {"delegation": chain}},
        trust=[{"origin": lab.origin("a"), "root": root["did"], "grant": ["*"]}],
    )
    for path in ("/tasks/translate", "/data/public/x"):
        assert_refused(pair.call(path), "out_of_scope")
    assert not pair.agent.seen
    assert pair.call("/tasks/summarize").text == "ok"


@pytest.mark.parametrize(
    "trust",
    [
        "",
        "trust:\n",
        "trust: []  # none yet\n",
        "trust:\n# first\n- {origin: 'https://c.test', root: ROOT}\n",
    ],
)
def test_trust_add_pins_a_key_and_a_self_signed_certificate(lab, trust):
    agent = lab.server()
    lab.agent("b", agent, trust=[lab.pin("a", grant=["*"])], capabilities=[READ], tls={})
    caller = lab.caller("a", "b", trust=[])
    assert_refused(caller.client.get(f"{lab.origin('b')}/data/public/x"), "handshake_failed")
    keys = (
        f"{key}: {json.dumps(value)}\n" for key, value in caller.policy.items() if key != "trust"
    )
    caller.file.write_text(
        "# Mine.\n" + trust.replace("ROOT", jose.did(jose.new_key())) + "".join(keys)
    )

    before, add = caller.file.read_text(), ["trust", "add", lab.origin("b"), "-p", caller.file]
    assert cli(*add, "--thumbprint", lab.key("a").thumbprint()).returncode == 1
    assert caller.file.read_text() == before
    assert lab.key("b").thumbprint() in cli(*add).stdout
    pinned = caller.file.read_text()
    assert pinned.count("#") == before.count("#")
    assert "already pinned" in cli(*add).stdout
    assert caller.file.read_text() == pinned

    caller.restart()
    assert caller.client.get(f"{lab.origin('b')}/data/public/x").text == "ok"


def test_trust_add_pins_no_certificate_that_a_root_vouches_for(lab):
    lab.agent("b", lab.server())
    gate = lab.gate()
    assert cli("trust", "add", lab.id("b"), "-p", gate.file, "--grant", "data-read").returncode == 0
    assert json.loads(gate.file.read_text())["trust"] == [lab.pin("b", grant=["data-read"])]


def test_a_pinned_certificate_vouches_for_its_own_origin_alone(lab):
    site = lab.server(tls=True)
    gate = lab.gate(
        tls={}, trust=[lab.pin("b", ca=str(lab.pki.ca))], egress={"allow": [f"b.test:{site.port}"]}
    )
    assert gate.client.get(f"https://b.test:{site.port}/").status_code == 502
    assert not site.seen


@pytest.mark.parametrize("example", sorted(POLICIES.glob("*.yaml")), ids=lambda path: path.name)
def test_each_example_policy_is_valid_and_earns_no_warning_of_its_own(lab, example):
    shutil.copytree(POLICIES, lab.folder / "policies")
    verdict = run_json("check", "--json", "-p", lab.folder / "policies" / example.name)
    assert [
        warning for warning in verdict["warnings"] if "a secret cannot be read" not in warning
    ] == []


@pytest.mark.parametrize("own_tls", [{}, None])
def test_trust_add_does_not_pin_whoever_serves_a_copy_of_the_index(lab, own_tls):
    peer = lab.agent("b", lab.server(), **({} if own_tls is None else {"tls": own_tls}))
    unverified = httpx.Client(verify=False, trust_env=False)
    index = unverified.get(f"https://127.0.0.1:{lab.ports['b']}/.well-known/atn").content
    peer.kill()
    run_json(
        "identity", "-p", lab.write("other.yaml", {"version": 1, "agent": {"id": lab.id("b")}})
    )
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(lab.folder / ".atn-gate/inbound-b.test.key")
    lab.cleanup.callback(Server(lambda e: e.reply(index), context, lab.ports["b"]).close)

    gate = lab.gate()
    done = cli(
        "trust", "add", lab.origin("b"), "-p", gate.file, "--thumbprint", lab.key("b").thumbprint()
    )
    assert (done.returncode, "trust" in json.loads(gate.file.read_text())) == (1, False)
    assert "does not vouch" in done.stderr
