"""`atn-gate run`: real clients, model keys, limits, signals and the closing summary."""

import base64
import json
import os
import pty
import select
import signal
import socket
import subprocess
import threading

import pytest
from metered import Metered

from lab import BINARY
from lab.provider import Provider
from lab.wrapper import python, shell

KEY = "sk-real-0123456789abcdef"
MODES = pytest.mark.parametrize("mode", [[], ["--no-confine"]], ids=["confined", "unconfined"])

FETCH = "fetch(process.argv[1]).then(r => process.exit(r.ok ? 0 : 1))"
CLIENTS = {
    "curl": lambda url: ["curl", "-sSf", url],
    "node": lambda url: ["node", "-e", FETCH, url],
    "urllib": lambda url: python("import sys, urllib.request as u; u.urlopen(sys.argv[1])", url),
    "httpx": lambda url: python(
        "import sys, httpx; httpx.get(sys.argv[1]).raise_for_status()", url
    ),
    "git": lambda url: ["git", "ls-remote", url],
}

AGENT = """
import os, sys, openai
print(os.environ["OPENAI_API_KEY"])
client = openai.OpenAI(max_retries=0)
for _ in range(int(sys.argv[1])):
    client.chat.completions.create(model="gpt-4o", messages=[{"role": "user", "content": "hi"}])
"""


def git_refs(exchange):
    exchange.reply(b"1" * 40 + b"\trefs/heads/main\n")


@pytest.mark.parametrize("client", CLIENTS)
@pytest.mark.parametrize("scheme", ["http", "https"])
def test_a_client_reaches_the_allowed_host_and_no_other(lab, wrapper, client, scheme):
    site, other = (lab.server(git_refs, tls=scheme == "https") for _ in range(2))
    flags = [*wrapper.policy(), "--allow", f"site.test:{site.port}"]

    done = wrapper.run(flags, CLIENTS[client](f"{scheme}://site.test:{site.port}/repo"))
    assert done.returncode == 0, done.stderr
    assert site.seen[0].path.startswith("/repo")

    done = wrapper.run(flags, CLIENTS[client](f"{scheme}://other.test:{other.port}/repo"))
    assert done.returncode != 0
    assert other.connections == 0
    assert f"add --allow other.test:{other.port}" in done.stderr


@MODES
def test_it_needs_no_policy_and_reads_none_that_is_not_named(lab, wrapper, mode):
    site = lab.server()
    at = f"127.0.0.1:{site.port}"
    planted = lab.write("atn-gate.yaml", {"version": 1, "egress": {"allow": [at]}})
    wrapper.env["ATN_GATE_POLICY"] = planted
    assert wrapper.run(mode, CLIENTS["curl"](at)).returncode != 0
    assert site.connections == 0

    done = wrapper.run([*mode, "--allow", at], CLIENTS["curl"](at))
    assert (done.returncode, done.stdout) == (0, "ok")
    assert "1 allowed, 0 refused" in done.stderr
    assert ("not confined" in done.stderr) == bool(mode)
    assert not (lab.folder / ".atn-gate").exists()


@MODES
def test_the_gate_holds_the_model_key_and_meters_the_calls(lab, wrapper, mode):
    server = lab.server(provider := Provider(), tls=True)
    wrapper.env |= {
        "OPENAI_API_KEY": KEY,
        "OPENAI_BASE_URL": f"https://model.test:{server.port}/v1",
    }
    done = wrapper.run([*mode, *wrapper.policy()], python(AGENT, 2))
    assert done.returncode == 0, done.stderr
    assert done.stdout.strip() == "sk-atn-gate-placeholder"
    assert [seen.headers["Authorization"] for seen in server.seen] == [f"Bearer {KEY}"] * 2
    assert f"2 allowed, 0 refused; {provider.billed} tokens, $0.000" in done.stderr
    assert KEY not in wrapper.logs()[-1].read_text()


def test_an_sdk_fails_on_a_host_that_is_not_its_provider(lab, wrapper):
    other = lab.server(Provider(), tls=True)
    wrapper.env["OPENAI_API_KEY"] = KEY
    moved = ["env", f"OPENAI_BASE_URL=https://other.test:{other.port}/v1", *python(AGENT, 1)]
    done = wrapper.run(wrapper.policy(), moved)
    assert "PermissionDeniedError" in done.stderr
    assert other.connections == 0


def test_a_key_makes_its_provider_known_and_no_other(lab, wrapper):
    proxy = lab.server()
    wrapper.env |= {"ANTHROPIC_API_KEY": KEY, "COPY": f"Bearer {KEY}"}
    wrapper.env["HTTPS_PROXY"] = f"http://127.0.0.1:{proxy.port}"
    script = "env; curl -s https://api.anthropic.com/v1/models https://api.openai.com/v1/models"
    done = wrapper.run(wrapper.policy(), shell(script))
    assert KEY not in done.stdout
    assert "COPY=Bearer sk-atn-gate-placeholder" in done.stdout
    assert [(decision["verdict"], decision.get("to")) for decision in wrapper.decisions()] == [
        ("allow", "model"),
        ("refuse", None),
    ]


@pytest.mark.parametrize("limit", [["--max-cost", "0.001"], ["--max-tokens", "150"]])
def test_a_budget_flag_binds_each_run_afresh(lab, wrapper, limit):
    server = lab.server(provider := Provider())
    wrapper.env |= {"OPENAI_API_KEY": KEY, "OPENAI_BASE_URL": f"http://localhost:{server.port}/v1"}
    calls = []
    for _ in range(2):
        provider.billed, provider.requests = 0, []
        done = wrapper.run(limit, python(AGENT, 50))
        assert "(budget_exhausted)" in done.stderr
        assert limit[0] in done.stderr.split("(budget_exhausted)")[1]
        assert provider.billed <= 150
        calls.append(len(provider.requests))
    assert 0 < calls[0] == calls[1]


def test_the_budget_of_a_policy_outlasts_a_run(lab, wrapper):
    model = Metered(lab)
    flags = wrapper.policy(egress={"models": [model.rule], "budget": {"max_tokens": 200}})
    body = json.dumps({"model": "m", "messages": [{"role": "user", "content": "hi"}]})
    call = f"curl -sf -o /dev/null {model.base}/v1/chat/completions -d '{body}'"
    wrapper.run(flags, shell(f"while {call}; do :; done"))
    spent = len(model.server.seen)
    assert "budget_exhausted" in wrapper.run(flags, shell(call)).stderr
    assert 0 < spent == len(model.server.seen)


def test_the_rate_flag_binds(lab, wrapper):
    site = lab.server()
    at = f"127.0.0.1:{site.port}"
    done = wrapper.run(["--allow", at, "--rate", "2/hour"], ["curl", "-s", at, at, at])
    assert len(site.seen) == 2
    assert "--rate" in done.stderr.split("(rate_limited)")[1]


def test_an_inherited_proxy_becomes_the_gates_own(lab, wrapper):
    site = lab.server(tls=True)
    outer = lab.gate(egress={"internal": [f"site.test:{site.port}"]})
    wrapper.env["HTTPS_PROXY"] = outer.proxy
    flags = [*wrapper.policy(), "--allow", f"site.test:{site.port}"]
    done = wrapper.run(flags, shell(f"curl -sf https://site.test:{site.port}; echo $HTTPS_PROXY"))
    assert done.stdout.startswith("okhttp://127.0.0.1:"), done.stderr
    assert outer.proxy not in done.stdout
    assert [decision["method"] for decision in outer.events("decision")] == ["CONNECT"]

    wrapper.env["NO_PROXY"] = ".test"
    assert wrapper.run(flags, CLIENTS["curl"](f"https://site.test:{site.port}")).stdout == "ok"
    assert len(outer.events("decision")) == 1


def test_the_password_of_an_inherited_proxy_stays_with_the_gate(lab, wrapper):
    proxy = lab.server()
    wrapper.env["HTTP_PROXY"] = f"http://me:p%40ss@127.0.0.1:{proxy.port}"
    wrapper.env["YARN_PROXY"] = wrapper.env["HTTP_PROXY"]
    local = f"localhost:{lab.server().port}"
    flags = [*wrapper.policy(), "--allow", "site.test", "--allow", local]
    done = wrapper.run(flags, shell(f"env; curl -s http://site.test/page {local}"))
    assert done.stdout.endswith("okok")
    assert "p%40ss" not in done.stdout
    [seen] = proxy.seen
    assert seen.path == "http://site.test/page"
    assert seen.headers["Proxy-Authorization"] == f"Basic {base64.b64encode(b'me:p@ss').decode()}"


@MODES
@pytest.mark.parametrize(
    ("command", "code"),
    [(shell("exit 7"), 7), (shell("kill -9 $$"), 137), (["no-such"], 127), (["/dev/null"], 126)],
)
def test_the_exit_code_is_the_commands(wrapper, mode, command, code):
    assert wrapper.run(mode, command).returncode == code
    assert wrapper.logs() == []


@MODES
def test_only_a_command_that_started_gets_a_summary(wrapper, mode):
    missing = wrapper.run(mode, ["no-such"])
    assert missing.stderr == 'error: cannot run "no-such": command not found\n'
    assert "0 allowed" not in wrapper.run(mode, ["/dev/null"]).stderr
    assert "0 allowed" in wrapper.run(mode, shell("exit 127")).stderr


@MODES
def test_standard_streams_are_the_commands(wrapper, mode):
    done = wrapper.run(mode, shell("cat; echo oops >&2"), stdin="one\ntwo\n")
    assert done.stdout == "one\ntwo\n"
    assert done.stderr.startswith("oops\natn-gate: 0 allowed")


@MODES
@pytest.mark.parametrize("name", ["TERM", "INT", "HUP", "USR1"])
def test_signals_are_passed_on(wrapper, mode, name):
    script = f"""
    import signal, sys, time
    signal.signal(signal.SIG{name}, lambda *_: sys.exit(42))
    print("ready", flush=True)
    while True:
        time.sleep(0.05)
    """
    # The tests may themselves be under `nohup`.
    process = wrapper.start(mode, python(script), under=["env", f"--default-signal={name}"])
    assert process.stdout.readline() == "ready\n"
    process.send_signal(signal.Signals[f"SIG{name}"])
    assert process.wait(30) == 42


@MODES
def test_an_interactive_program_keeps_its_terminal(lab, wrapper, mode):
    script = """
    import os, signal, sys
    presses = []
    signal.signal(signal.SIGINT, lambda *_: presses.append(1) or os.write(1, b"pressed"))
    print("name?", os.isatty(0), flush=True)
    print("hello", open("/dev/tty").readline().strip(), len(presses))
    """
    near, far = pty.openpty()
    command = ["setsid", "--ctty", "--wait", BINARY, "run", *mode, "--", *python(script)]
    process = subprocess.Popen(command, stdin=far, stdout=far, stderr=far, env=wrapper.env)
    lab.cleanup.callback(process.kill)
    screen = b""
    for awaited, typed in [(b"name? True", b"\x03"), (b"pressed", b"Ada\n"), (b"refused", b"")]:
        while awaited not in screen:
            assert select.select([near], [], [], 30)[0], screen
            screen += os.read(near, 1000)
        os.write(near, typed)
    assert b"hello Ada 1" in screen
    assert process.wait(30) == 0


@MODES
@pytest.mark.parametrize("trap", ["", "trap '' TERM;"], ids=["obeys", "ignores"])
def test_max_duration_ends_the_command(wrapper, mode, trap):
    done = wrapper.run([*mode, "--max-duration", "500ms"], shell(f"{trap} exec sleep 600"))
    assert done.returncode == 124
    assert "ended by --max-duration 500ms" in done.stderr


def test_the_advice_for_raw_tcp_works(lab, wrapper):
    listener = lab.cleanup.enter_context(socket.create_server(("127.0.0.1", 0)))
    port = listener.getsockname()[1]
    threading.Thread(target=lambda: listener.accept()[0].sendall(b"hello"), daemon=True).start()
    script = f"""
    import socket
    connection = socket.create_connection(("db.test", {port}))
    connection.sendall(bytes(8))
    print(connection.recv(10))
    """
    done = wrapper.run(wrapper.policy(), python(script))
    assert "hello" not in done.stdout
    advice = done.stderr.split("to allow it, add ")[1].split()[:2]
    assert advice == ["--internal", f"db.test:{port}"]
    assert "hello" in wrapper.run([*wrapper.policy(), *advice], python(script)).stdout


def test_the_summary_offers_no_flag_against_a_deny_and_stays_short(wrapper):
    flags = wrapper.policy(egress={"deny": ["site.test"]})
    done = wrapper.run(flags, ["curl", "-s", "http://site.test/", "http://h[1-30].test/"])
    lines = done.stderr.splitlines()
    assert "0 allowed, 31 refused" in lines[0]
    assert "egress.deny" in lines[1]
    assert "--allow" not in lines[1]
    assert "and 11 more" in lines[-2]


def test_a_pinned_host_is_verified_against_its_own_certificate(lab, wrapper):
    site = lab.server(tls=True)
    flags = wrapper.policy(egress={"allow": [{"to": f"site.test:{site.port}", "inspect": False}]})
    assert wrapper.run(flags, CLIENTS["curl"](f"https://site.test:{site.port}")).stdout == "ok"
    assert wrapper.decisions()[0]["method"] == "CONNECT"


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--allow", "a*b.test"], "*.example.com"),
        (["--max-cost", "two"], "plain number"),
        (["--max-duration", "soon"], "not a duration"),
        (["-p", "missing.yaml"], "cannot read missing.yaml"),
    ],
)
def test_bad_flags_start_nothing(wrapper, flags, message):
    done = wrapper.run(flags, ["echo", "started"])
    assert (done.returncode, done.stdout) == (2, "")
    assert message in done.stderr
