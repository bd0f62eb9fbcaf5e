"""Real coding agents, unmodified, each under its preset and with its own sandbox on."""

import base64
import json
import re
import time

import pytest

from lab import eventually
from lab.scripted import DONE

KEY = "sk-ant-api03-made-up-0123456789"
CLAUDE_SANDBOX = {"enabled": True, "failIfUnavailable": True, "allowUnsandboxedCommands": False}
CLAUDE = {".claude/settings.json": {"sandbox": CLAUDE_SANDBOX}}
GEMINI = {".gemini/settings.json": {"security": {"toolSandboxing": True}}}
GOOGLE_LOGIN = {
    ".gemini/settings.json": {"security": {"auth": {"selectedType": "oauth-personal"}}},
    ".gemini/oauth_creds.json": {"access_token": "a", "refresh_token": "r", "expiry_date": 1},
}

# The command line, the key's variable, and the files that the user has.
TASKS = {
    "claude": ("claude -p go --allowedTools Bash", "ANTHROPIC_API_KEY", CLAUDE),
    "codex": ("codex exec -s workspace-write go", "OPENAI_API_KEY", {}),
    "gemini": ("gemini --skip-trust --yolo -p go", "GEMINI_API_KEY", GEMINI),
    "gemini login": ("gemini --skip-trust --yolo -p go", None, GOOGLE_LOGIN),
    "opencode": ("opencode run go", "OPENAI_API_KEY", {}),
    "aider": ("aider --message go", "ANTHROPIC_API_KEY", {}),
}


def gated(command):
    return f"git init -q; gate run --preset {command.split()[0]} --max-cost 2 -- {command}"


def assert_finished(user, summary):
    assert (user.project / "result").read_text() == "made-by-42\n", summary
    assert re.search(rf" allowed, 0 refused; {user.model.billed} tokens", summary), summary
    assert "to allow it" not in summary
    assert "set-aside" not in summary
    assert "Read-only file system" not in summary
    left = {path.name for path in user.project.iterdir() if not path.name.startswith(".aider")}
    assert left <= {".git", ".geminiignore", ".gitignore", "result"}


@pytest.mark.parametrize("name", TASKS)
def test_an_agent_finishes_a_task_with_a_shell_command(user, name):
    command, variable, files = TASKS[name]
    for path, content in files.items():
        user.write(path, content)
    user.env |= {variable: KEY} if variable else {}
    user.replies["/token"] = {"access_token": "new", "expires_in": 3600, "token_type": "Bearer"}
    user.replies["/tokeninfo"] = {"expires_in": 3600, "scope": "openid"}
    tier = {"currentTier": {"id": "free-tier"}, "cloudaicompanionProject": "p"}
    user.replies["/v1internal:loadCodeAssist"] = tier
    user.model.command += "; env"
    done = user.run(gated(command), "y\n" * 8 * (name == "aider"))
    assert done.returncode == 0, done.stderr
    assert_finished(user, done.stderr)
    assert KEY not in json.dumps(user.model.requests) + done.stdout + done.stderr
    assert any(KEY in str(seen.headers) for seen in user.server.seen) == bool(variable)


def say(terminal, text, *awaited):
    terminal.type(text)
    terminal.expect(f" {text}", f"\xa0{text}")
    terminal.expect(*awaited, pressing="\r")


def talk_and_compact(user, terminal, compacted, leave):
    say(terminal, "go", DONE)
    say(terminal, "/compact", compacted)
    say(terminal, leave, "  log: ")
    assert_finished(user, terminal.text)


def test_claude_code_makes_its_first_start_with_a_login_and_compacts(user):
    login = {"accessToken": "sk-ant-oat01-a", "refreshToken": "r", "subscriptionType": "max"}
    login |= {"expiresAt": 1, "scopes": ["user:inference", "user:profile"]}
    stored = user.write(".claude/.credentials.json", {"claudeAiOauth": login})
    settings = {"sandbox": CLAUDE_SANDBOX, "permissions": {"allow": ["Bash"]}}
    settings["permissions"]["defaultMode"] = "default"
    user.write(".claude/settings.json", settings)
    renewed = {"access_token": "sk-ant-oat01-b", "refresh_token": "renewed", "expires_in": 28800}
    user.replies["/v1/oauth/token"] = renewed | {"scope": "user:inference user:profile"}

    terminal = user.terminal(gated("claude"))
    terminal.expect("Security notes", pressing="\r")
    terminal.expect("Trust this folder", pressing="\r")
    terminal.expect("\u276f Yes, I trust", pressing="\x1b[B")
    terminal.expect("Claude Max", pressing="\r")
    talk_and_compact(user, terminal, "Compacted", "/exit")
    assert "renewed" in stored.read_text()
    assert not (user.home / ".claude.json").exists()

    user.terminal(gated("claude")).expect("Claude Max")


def log_in_to_chatgpt(user):
    account = {"chatgpt_plan_type": "plus", "chatgpt_account_id": "acct", "chatgpt_user_id": "u"}
    claims = {"email": "u@a.test", "exp": 4 * 10**9, "https://api.openai.com/auth": account}
    token = f"e30.{base64.urlsafe_b64encode(json.dumps(claims).encode()).decode().rstrip('=')}.c2ln"
    tokens = {"id_token": token, "access_token": token, "refresh_token": "r", "account_id": "acct"}
    now = time.strftime("%Y-%m-%dT%H:%M:%SZ", time.gmtime())
    user.write(".codex/auth.json", {"auth_mode": "chatgpt", "tokens": tokens, "last_refresh": now})
    route = {"workspace_backend_origin": "https://chatgpt.com"}
    route["account_routing_override"] = "NO_CONSTRAINT"
    user.replies["/backend-api/wham/accounts/check"] = {
        "accounts": [{"id": "acct", "plan_type": "plus", **route}],
        "account_ordering": ["acct"],
        "default_account_id": "acct",
    }


def test_codex_makes_its_first_start_with_a_login_and_compacts(user):
    log_in_to_chatgpt(user)
    terminal = user.terminal(gated("codex -s workspace-write"))
    terminal.expect("Trust this folder")
    terminal.expect("Ask Codex", pressing="\r")
    talk_and_compact(user, terminal, "Context compacted", "/quit")
    assert "compaction_trigger" in json.dumps(user.model.requests)
    assert not (user.home / ".codex/config.toml").exists()


@pytest.mark.parametrize("flags", ["--preset codex", "--preset workspace", ""])
def test_under_a_preset_a_codex_daemon_that_starts_later_is_out_of_reach(user, flags):
    (user.home / ".codex").mkdir()
    probe = "echo; read line; find -L /tmp ~/.codex -type s"
    inside = user.start(f"gate run {flags} -- sh -c '{probe}'")
    inside.stdout.readline()
    user.start("codex app-server --listen unix://")
    eventually(lambda: any(path.is_socket() for path in user.top.rglob("*")))
    assert (inside.communicate("\n", timeout=60)[0] == "") == bool(flags)
