"""Presets as policy: how they are named, what they add, and what they leave alone."""

import json
import subprocess

import pytest
from checks import assert_refused

from lab import BINARY, cli
from lab.wrapper import shell

NAMES = ["aider", "claude", "codex", "gemini", "opencode", "workspace"]


def test_each_is_listed_and_its_text_works_as_a_file(lab):
    assert [line.split()[0] for line in cli("preset").stdout.splitlines()] == NAMES
    for name in NAMES:
        file = lab.write(f"{name}.yaml", cli("preset", name).stdout)
        policy = lab.write("policy.yaml", {"version": 1, "presets": [file, name]})
        assert cli("check", "-p", policy).returncode == 0


def request(model, **more):
    return json.dumps({"model": model, "max_tokens": 9, "messages": [], "input": "", **more})


def with_tool(model, kind, **more):
    return request(model, tools=[{"type": kind, "name": "x", **more}])


MESSAGES, RESPONSES = "POST api.anthropic.com/v1/messages", "POST api.openai.com/v1/responses"
GEMINI = "POST generativelanguage.googleapis.com/v1beta/models/gemini-next:generateContent"


@pytest.mark.parametrize(
    ("preset", "call", "body", "is_allowed"),
    [
        ("claude", MESSAGES, request("claude-next"), True),
        ("claude", MESSAGES, with_tool("claude-next", "web_search_20250305", max_uses=8), True),
        ("claude", MESSAGES, with_tool("claude-next", "web_fetch_20250910"), False),
        ("claude", MESSAGES, with_tool("claude-next", "code_execution_20250825"), False),
        ("claude", "POST api.anthropic.com/v1/files", "", False),
        ("claude", "POST api.anthropic.com/v1/messages/batches", "", False),
        ("claude", "POST api.anthropic.com/api/event_logging/v2/batch", "", False),
        ("claude", RESPONSES, request("gpt-5.5"), False),
        ("codex", RESPONSES, with_tool("gpt-next", "web_search"), True),
        ("codex", "POST api.openai.com/v1/alpha/search", "", True),
        ("codex", "POST chatgpt.com/backend-api/conversation", "", False),
        ("gemini", GEMINI, '{"contents": [], "tools": [{"googleSearch": {}}]}', True),
        ("gemini", "POST generativelanguage.googleapis.com/upload/v1beta/files", "", False),
        ("opencode", "POST opencode.ai/inference/openai/v1/chat/completions", request("m"), True),
        ("workspace", MESSAGES, request("claude-next"), False),
    ],
)
def test_a_preset_allows_what_its_agent_needs_and_no_more(lab, preset, call, body, is_allowed):
    method, place = call.split()
    flags = ["--preset", preset, "--max-cost", "50", "--data", body]
    done = cli("explain", *flags, method, f"https://{place}", cwd=lab.folder)
    assert done.returncode == (not is_allowed), done.stdout + done.stderr


def test_a_preset_in_a_policy_serves_and_its_deny_and_the_policys_both_hold(lab):
    site = lab.server()
    at = f"site.test:{site.port}"
    preset = lab.folder / "team.yaml"
    preset.write_text(f"egress: {{allow: ['{at}'], deny: ['{at}/a']}}", encoding="utf-16")
    gate = lab.gate(presets=[str(preset), "codex"], egress={"deny": [f"{at}/b"]})
    for path in "ab":
        assert_refused(gate.client.get(f"http://{at}/{path}"), "destination_not_listed")
    assert gate.client.get(f"http://{at}/c").text == "ok"
    assert [seen.path for seen in site.seen] == ["/c"]
    assert any("are for `run`" in event["detail"] for event in gate.events("policy_warning"))


def test_the_command_cannot_change_its_preset_and_a_quiet_refusal_asks_nothing(lab, wrapper):
    site = lab.server()
    lab.write("mine.yaml", {"egress": {"quiet": [f"site.test:{site.port}"]}})
    script = f"echo >> mine.yaml; curl -s site.test:{site.port}"
    done = wrapper.run([*wrapper.policy(), "--preset", "./mine.yaml"], shell(script))
    assert ("destination_not_listed" in done.stdout, site.connections) == (True, 0)
    assert all(text in done.stderr for text in ("Read-only", "0 refused", "(egress.quiet): 1"))
    assert "--allow" not in done.stderr


def test_a_known_agent_without_its_preset_is_told_so(lab, wrapper):
    program = lab.folder / "codex"
    program.symlink_to("/bin/echo")
    plain = wrapper.run([], [str(program), "exec"])
    assert (plain.stdout, "add --preset codex" in plain.stderr) == ("exec\n", True)
    gated = wrapper.run(["--preset", "codex"], [str(program), "exec"])
    assert (gated.stdout.split()[0], "add --preset" in gated.stderr) == ("--no-daemon", False)


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("claud", "", "name one of aider, claude"),
        ("./missing.yaml", "", "missing.yaml"),
        ("./bad.yaml", "egres: {}", 'nearest known key is "egress"'),
        ("./bad.yaml", "egress: {budget: {max_tokens: 1}}", "in one place only"),
    ],
)
def test_a_bad_preset_starts_nothing(lab, wrapper, name, text, message):
    lab.write("bad.yaml", text)
    flags = [*wrapper.policy(egress={"budget": {"max_tokens": 5}}), "--preset", name]
    command = [BINARY, "run", *flags, "--", "echo", "started"]
    done = subprocess.run(command, env=wrapper.env, cwd=lab.folder, capture_output=True, text=True)
    assert (done.returncode, done.stdout, message in done.stderr) == (2, "", True), done.stderr


@pytest.mark.parametrize("key", ["allow", "models"])
def test_the_policys_own_rule_for_a_provider_binds_under_a_preset(lab, key):
    rule = {"to": "POST api.openai.com/v1/responses", "rate_limit": "1/min"}
    policy = lab.write("policy.yaml", {"version": 1, "presets": ["codex"], "egress": {key: [rule]}})
    said = cli("explain", "-p", policy, "POST", "https://api.openai.com/v1/responses").stdout
    assert "1/min" in said


@pytest.mark.parametrize(("preset", "verdict"), [("claude", 1), ("opencode", 0), ("aider", 0)])
def test_another_providers_key_widens_only_a_preset_that_takes_any(lab, preset, verdict):
    url = "https://api.groq.com/openai/v1/chat/completions"
    command = [BINARY, "explain", "--preset", preset, "POST", url]
    done = subprocess.run(command, env={"GROQ_API_KEY": "k"}, cwd=lab.folder, capture_output=True)
    assert done.returncode == verdict


def test_a_presets_budget_is_one_whatever_is_named_beside_it(lab, wrapper):
    site = lab.server()
    at = f"127.0.0.1:{site.port}"
    egress = {"allow": [{"to": at, "cost_usd": 1}], "budget": {"max_cost_usd": 1}}
    budget, other = lab.write("b.yaml", {"egress": egress}), lab.write("a.yaml", {})
    for before in ([], ["--preset", other], wrapper.policy()):
        wrapper.run([*before, "--preset", budget], ["curl", "-s", at])
    assert len(site.seen) == 1
