"""The keys that `run` finds: where each goes, and what the command sees in its place."""

import base64
import json

import pytest

from lab.provider import Provider
from lab.wrapper import shell

OPENAI, ANTHROPIC = "sk-proj-made-up-0123456789", "sk-ant-oat01-made-up-0123456789"
MESSAGE = json.dumps({"model": "claude-opus-5-5", "max_tokens": 50, "messages": []})


@pytest.fixture
def server(lab, wrapper):
    """A company's gateway to two providers."""
    server = lab.server(Provider(), tls=True)
    server.url = f"https://model.test:{server.port}"
    wrapper.env |= {"OPENAI_API_KEY": OPENAI, "OPENAI_BASE_URL": f"{server.url}/v1"}
    wrapper.env |= {"ANTHROPIC_API_KEY": ANTHROPIC, "ANTHROPIC_BASE_URL": f"{server.url}/claude"}
    return server


def basic(login):
    return "Basic " + base64.b64encode(login.encode()).decode()


@pytest.mark.parametrize(
    ("options", "header", "value"),
    [
        ('-H "Authorization: Bearer $OPENAI_API_KEY"', "Authorization", f"Bearer {OPENAI}"),
        ('-H "Authorization: Bearer $ANTHROPIC_API_KEY"', "Authorization", f"Bearer {ANTHROPIC}"),
        ('-H "x-api-key: $ANTHROPIC_API_KEY"', "x-api-key", ANTHROPIC),
        ('-H "api-key: $OPENAI_API_KEY"', "api-key", OPENAI),
        ('-u "me:$OPENAI_API_KEY"', "Authorization", basic(f"me:{OPENAI}")),
        ('-H "x-api-key: sk-atn-gate-placeholder"', "x-api-key", ANTHROPIC),
        ('-G -d "key=$OPENAI_API_KEY"', "Authorization", f"Bearer {OPENAI}"),
    ],
)
def test_a_key_takes_its_placeholders_place_as_the_client_sent_it(
    wrapper, server, options, header, value
):
    done = wrapper.run(wrapper.policy(), shell(f"curl -sf {options} {server.url}/v1/models"))
    [seen] = server.seen
    assert (seen.headers[header], seen.path) == (value, "/v1/models")
    holders = [name for name, sent in seen.headers.items() if sent == value or "made-up" in sent]
    assert [name.lower() for name in holders] == [header.lower()]
    assert "note on" not in done.stderr


def test_a_placeholder_keeps_the_public_prefix_and_differs_for_each_key_of_a_host(wrapper, server):
    wrapper.env["CODEX_API_KEY"] = OPENAI + "-codex"
    curl = f"curl -so /dev/null {server.url}/v1/models"
    calls = "".join(
        f'echo ${name}; {curl} -H "Authorization: Bearer ${name}";'
        for name in ("OPENAI_API_KEY", "CODEX_API_KEY", "ANTHROPIC_API_KEY")
    )
    assert wrapper.run(wrapper.policy(), shell(calls)).stdout.split() == [
        "sk-proj-atn-gate-placeholder",
        "sk-proj-atn-gate-placeholder-2",
        "sk-ant-oat01-atn-gate-placeholder",
    ]
    arrived = [seen.headers["Authorization"].removeprefix("Bearer ") for seen in server.seen]
    assert arrived == [OPENAI, OPENAI + "-codex", ANTHROPIC]


def test_each_provider_of_one_host_has_its_own_prices(wrapper, server):
    key = '-H "x-api-key: $ANTHROPIC_API_KEY"'
    call = f"curl -sf {key} {server.url}/claude/v1/messages -d '{MESSAGE}'"
    done = wrapper.run([*wrapper.policy(), "--max-cost", "1"], shell(call))
    assert "1 allowed, 0 refused; 24 tokens, $0.000416" in done.stderr


def test_a_login_of_the_agents_own_is_kept_and_reported(wrapper, server):
    call = f"curl -sf -H 'Authorization: Bearer a-login' {server.url}/v1/messages -d '{MESSAGE}'"
    done = wrapper.run(wrapper.policy(), shell(call))
    assert server.seen[0].headers["Authorization"] == "Bearer a-login"
    assert "made-up" not in str(server.seen[0].headers)
    assert "the gate does not hold" in done.stderr.split("(key_not_held)")[1]


@pytest.mark.parametrize(
    ("options", "host"),
    [
        ('-H "Authorization: Bearer $OPENAI_API_KEY"', "site"),
        ('-u "me:$OPENAI_API_KEY"', "site"),
        ('-G -d "token=$OPENAI_API_KEY"', "site"),
        # A server might echo these.
        ('-A "$OPENAI_API_KEY"', "model"),
        ('-H "Idempotency-Key: $OPENAI_API_KEY"', "model"),
    ],
)
def test_a_placeholder_that_is_not_replaced_is_reported(wrapper, server, options, host):
    flags = [*wrapper.policy(), "--allow", f"site.test:{server.port}"]
    done = wrapper.run(
        flags, shell(f"curl -sf {options} https://{host}.test:{server.port}/v1/models")
    )
    assert "made-up" not in str(server.seen[0].headers) + server.seen[0].path
    assert f"note on {host}.test:{server.port} (placeholder_sent)" in done.stderr


def test_what_is_only_observed_carries_the_key_too(wrapper, server):
    call = f'curl -sf -H "Authorization: Bearer $OPENAI_API_KEY" {server.url}/v1/files -d x'
    done = wrapper.run([*wrapper.policy(), "--observe"], shell(call))
    assert "1 let through only to observe" in done.stderr
    assert server.seen[0].headers["Authorization"] == f"Bearer {OPENAI}"


def test_calls_that_cost_nothing_pass_with_the_key(wrapper, server):
    calls = ["responses/r1", "responses/r1 -X DELETE", "responses/r1/cancel -X POST", "files"]
    calls += ["models/org%2Fname", """moderations -d '{"input": "hi"}'"""]
    server.answer = lambda exchange: exchange.reply({})
    curl = f'curl -sf -H "Authorization: Bearer $OPENAI_API_KEY" {server.url}/v1/'
    done = wrapper.run(
        [*wrapper.policy(), "--max-cost", "0"], shell(";".join(curl + call for call in calls))
    )
    assert "6 allowed, 0 refused; 0 tokens, $0\n" in done.stderr
    assert {seen.headers["Authorization"] for seen in server.seen} == {f"Bearer {OPENAI}"}


def test_git_sends_a_rules_secret_as_its_password_and_cannot_read_it_back(lab, wrapper):
    site = lab.server(
        lambda seen: seen.reply(seen.headers["Authorization"].encode(), 403), tls=True
    )
    at = f"site.test:{site.port}"
    wrapper.env["TOKEN"] = "ghp_made-up-token"
    flags = wrapper.policy(egress={"allow": [{"to": at, "secret": {"env": "TOKEN"}}]})
    done = wrapper.run(
        flags, shell(f'echo $TOKEN; curl -s -u "git:$TOKEN" https://{at}/r.git/info/refs')
    )
    assert site.seen[0].headers["Authorization"] == basic("git:ghp_made-up-token")
    assert done.stdout == "ghp_atn-gate-placeholder\nBasic [secret]"


def test_a_file_of_variables_is_read_by_the_gate_and_shown_with_placeholders(lab, wrapper):
    server = lab.server(Provider(), tls=True)
    url = f"https://model.test:{server.port}/v1"
    text = f'# was {OPENAI}\nexport OPENAI_API_KEY="{OPENAI}"\nOPENAI_BASE_URL={url}\nMOOD=calm\n'
    lab.write(".env", text)
    script = """cat .env; echo tamper >> .env || mv .env moved || echo "$OPENAI_API_KEY,$MOOD"
    . ./.env
    curl -sfo /dev/null -H "Authorization: Bearer $OPENAI_API_KEY" $OPENAI_BASE_URL/models"""
    done = wrapper.run([*wrapper.policy(), "--env-file", ".env"], shell(script))
    placeholder = "sk-proj-atn-gate-placeholder"
    assert done.stdout == text.replace(OPENAI, placeholder) + placeholder + ",\n", done.stderr
    assert server.seen[0].headers["Authorization"] == f"Bearer {OPENAI}"
    assert (lab.folder / ".env").read_text() == text

    done = wrapper.run(["--no-confine", "--env-file", ".env"], ["true"])
    assert "the command can read the keys in .env" in done.stderr


@pytest.mark.parametrize(("text", "why"), [(None, "No such file"), (f'A="{OPENAI}', "line 1")])
def test_a_file_that_cannot_be_read_starts_nothing(lab, wrapper, text, why):
    if text:
        lab.write(".env", text)
    done = wrapper.run(["--env-file", ".env"], ["echo", "started"])
    assert (done.returncode, done.stdout) == (2, "")
    assert why in done.stderr
    assert OPENAI not in done.stderr
