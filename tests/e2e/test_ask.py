"""`run --ask`, `watch` and `allow`: the owner answers from outside the cell."""

import json
import os
import socket
import subprocess

import pytest
from metered import HELLO, Metered

from lab import BINARY, eventually
from lab.terminal import Terminal
from lab.wrapper import shell

CURL = "curl -s -o /dev/null -w '%{http_code}\\n'"


class Run:
    """A shell under the gate, which is given one line at a time."""

    def __init__(self, wrapper, *flags, pass_fds=(), **policy):
        self.wrapper = wrapper
        self.process = wrapper.start([*wrapper.policy(**policy), *flags], ["sh"], pass_fds=pass_fds)
        assert self.do("echo up") == "up"

    def begin(self, line):
        print(line, file=self.process.stdin, flush=True)

    def outcome(self):
        return self.process.stdout.readline().strip()

    def do(self, line):
        self.begin(line)
        return self.outcome()

    def held(self, line):
        """Gives the calls that are held once this one is."""
        count = len(self.view()["held"])
        self.begin(line)
        return eventually(lambda: len(held := self.view()["held"]) > count and held)

    def owner(self, *words):
        command = [BINARY, *words]
        return subprocess.run(command, env=self.wrapper.env, capture_output=True, text=True)

    def view(self):
        return json.loads(self.owner("watch", "--json").stdout)

    def end(self):
        return self.process.communicate("", timeout=60)[1]


@pytest.fixture
def site(lab):
    site = lab.server(tls=True)
    site.at = f"site.test:{site.port}"
    site.post = f"{CURL} -d hello https://{site.at}/page"
    return site


def test_a_call_waits_until_its_place_is_allowed_for_the_run(wrapper, site):
    run = Run(wrapper, "--ask")
    [held] = run.held(site.post)
    assert (held["call"], site.connections) == (f"POST https://{site.at}/page", 0)
    assert run.owner("allow", site.at).returncode == 0
    assert [run.outcome(), run.do(site.post)] == ["200", "200"]
    assert [seen.body for seen in site.seen] == [b"hello"] * 2
    assert f"0 refused; 0 tokens, $0\n  you allowed for the run: --allow {site.at}" in run.end()
    log = wrapper.logs()[-1]
    assert f'"answer":"for_run","flags":"--allow {site.at}"' in log.read_text()
    assert (
        run.owner("audit", "verify", "--log", log, "--key", wrapper.home / "agent.jwk").returncode
        == 0
    )


def test_once_is_once_and_a_denial_stands(wrapper, site):
    run = Run(wrapper, "--ask")
    run.held(site.post + " &")
    run.held(site.post + " &")
    run.owner("allow", "--once", site.at)
    assert (run.outcome(), len(run.view()["held"])) == ("200", 1)
    run.owner("allow", "--deny", site.at)
    assert [run.outcome(), run.do(site.post)] == ["403", "403"]
    assert len(site.seen) == 1
    assert f"you allowed once: --allow {site.at}" in run.end()


def test_a_narrow_answer_lets_no_more_through(wrapper, site):
    run = Run(wrapper, "--ask")
    run.held(site.post + " &")
    run.held(f"{CURL} https://{site.at}/other &")
    run.owner("allow", f"POST {site.at}/page")
    assert run.outcome() == "200"
    eventually(lambda: [held["call"][-6:] for held in run.view()["held"]] == ["/other"])
    assert [seen.path for seen in site.seen] == ["/page"]


def test_a_call_past_the_budget_waits_for_a_larger_one(lab, wrapper):
    model = Metered(lab)
    body = json.dumps({"model": "m", "messages": HELLO, "max_tokens": 20})
    chat = f"{CURL} -H content-type:application/json -d '{body}' {model.base}/v1/chat/completions"
    run = Run(wrapper, "--ask", "--max-cost", "0.001", egress={"models": [model.rule]})
    [held] = run.held(chat)
    assert (held["for_run"][:11], model.server.seen) == ("--max-cost ", [])
    run.owner("allow", "--once", model.at)
    assert run.outcome() == "200"
    run.held(chat)
    assert run.owner("allow", "--max-cost", "0.0001").returncode == 1
    run.owner("allow", "--max-cost", "5")
    assert run.outcome() == "200"
    [budget] = run.view()["budgets"]
    summary = run.end()
    assert f"{model.provider.billed} tokens, {budget['spent']}\n" in summary
    assert "you allowed for the run: --max-cost 5\n" in summary


def test_raw_tcp_is_held_too(lab, wrapper):
    listener = lab.cleanup.enter_context(socket.create_server(("127.0.0.1", 0)))
    listener.settimeout(30)
    at, run = f"db.test:{listener.getsockname()[1]}", Run(wrapper, "--ask")
    [held] = run.held(f"(echo hello; sleep 60) | socat - TCP:{at} &")
    assert held["for_run"] == f"--internal {at}"
    run.owner("allow", at)
    eventually(lambda: run.view()["held"])
    run.owner("allow", "--once", at)
    with listener.accept()[0] as connection:
        assert connection.recv(9) == b"hello\n"


def test_a_name_that_turns_out_to_be_private_is_asked_about_again(user):
    run = user.start(f"gate run --ask -- {CURL} https://site.test/")
    for why in ("does not list", "private address"):
        eventually(lambda why=why: why in user.run("gate watch --json").stdout)
        assert user.server.connections == 0
        user.run("gate allow --once site.test")
    assert run.communicate(timeout=60)[0] == "200\n"


def test_an_answer_brings_in_no_later_change_and_a_long_path_hinders_none(lab, wrapper, site):
    read, write = os.pipe()
    os.write(write, f"egress: {{deny: ['{site.at}/page']}}".encode())
    os.close(write)
    run = Run(wrapper, "--ask", "--preset", f"/dev/fd/{read}", pass_fds=[read])
    os.close(read)
    [held] = run.held(f"{CURL} https://other.test:{site.port}/{'a' * 60_000} &")
    assert len(held["call"]) < 2000
    assert run.owner("allow", site.at).returncode == 0
    assert (run.do(site.post), site.seen) == ("403", [])


def test_what_no_flag_would_allow_is_not_held(wrapper, site):
    egress = {"deny": [f"{site.at}/page"], "quiet": [f"{site.at}/telemetry"]}
    run = Run(wrapper, "--ask", egress=egress)
    assert [run.do(site.post), run.do(f"{CURL} https://{site.at}/telemetry")] == ["403", "403"]
    run.owner("allow", site.at)
    assert (run.do(site.post), site.seen) == ("403", [])


def test_a_call_whose_client_has_left_is_withdrawn(wrapper, site):
    run = Run(wrapper, "--ask")
    run.held(site.post + " &")
    run.begin("kill $!")
    eventually(lambda: run.view()["held"] == [])
    assert run.owner("allow", "--once", site.at).returncode == 1
    assert (" 1 refused" in run.end(), site.connections) == (True, 0)


def test_nothing_inside_a_cell_can_answer(wrapper, site):
    run = Run(wrapper, "--ask")
    name = run.view()["run"]
    run.held(site.post + " &")
    with open("/proc/net/unix") as table:
        [address] = {row.split("@")[1].strip() for row in table if row.endswith(f"/{name}\n")}
    message = json.dumps({"allow": [site.at, "for_run"]})
    answer = f"echo '{message}' | socat - ABSTRACT-CONNECT:{address} >&2; echo $?"
    assert run.do(answer) == "1"
    assert run.do(f"{BINARY} allow {site.at}; echo $?") == "2"
    assert (wrapper.run([], shell(answer)).stdout, site.connections) == ("1\n", 0)
    subprocess.run(shell(answer), capture_output=True, check=True)
    assert run.outcome() == "200"


def test_without_ask_a_live_run_can_still_be_widened(wrapper, site):
    run = Run(wrapper)
    assert run.do(site.post) == "403"
    eventually(lambda: f"add --allow {site.at}" in run.owner("watch").stdout)
    for words, why in [(["localhost:5432"], "a new run"), (["--max-cost", "1"], "no limit")]:
        assert why in run.owner("allow", *words).stderr
    other = Run(wrapper)
    assert "several runs" in run.owner("allow", site.at).stderr
    other.end()
    run.owner("allow", "--run", run.view()["run"], site.at)
    assert run.do(site.post) == "200"
    run.end()
    assert "no confined run" in run.owner("watch").stderr


def test_watch_shows_a_run_and_answers_with_keys(lab, wrapper, site):
    run = Run(wrapper, "--ask", "--max-cost", "2")
    terminal = Terminal([str(BINARY), "watch"], lab.cleanup, env=wrapper.env)
    terminal.expect("$0 of $2, --max-cost")
    for line, key, status, said in [
        (site.post, "o", "200", "allowed once"),
        (f"{CURL} https://other.test:{site.port}/%1b[2J -g", "d", "403", "denied GET"),
        (site.post, "a", "200", "you have added"),
    ]:
        run.begin(line)
        terminal.expect("Waiting for you: 1")
        terminal.expect(said, pressing=key)
        assert run.outcome() == status
    terminal.expect("2 allowed, 1 refused")
    run.end()
    terminal.expect("The run has ended")
    assert terminal.process.wait(30) == 0
