"""`atn-gate prices`, and the flags that price a model."""

import json
import subprocess
from datetime import UTC, datetime

import pytest
from metered import HELLO, Metered

from lab import BINARY, eventually
from lab.clock import Clock
from lab.provider import Provider

ENTRY = {"litellm_provider": "openai", "mode": "chat", "max_output_tokens": 1000}
LIST = {"gpt-next": {**ENTRY, "input_cost_per_token": 1e-4, "output_cost_per_token": 2e-4}}


def prices(wrapper, *words):
    command = [BINARY, "prices", *words]
    return subprocess.run(command, env=wrapper.env, capture_output=True, text=True, timeout=60)


@pytest.fixture
def ask(lab, wrapper):
    """Makes one call of 10 tokens in and 20 out under `run`, and gives the summary."""
    server = lab.server(Provider())
    wrapper.env["OPENAI_BASE_URL"] = base = f"http://localhost:{server.port}/v1"

    def ask(*flags):
        body = json.dumps({"model": "gpt-next", "messages": [{"content": "a b c d e f"}]})
        command = ["curl", "-s", f"{base}/chat/completions", "-d", body]
        return wrapper.run(["--max-cost", "1", *flags], command).stderr

    return ask


def test_it_shows_a_models_prices_their_date_and_a_change_to_come(lab, wrapper):
    clock = Clock(lab.folder, datetime(2026, 12, 21, tzinfo=UTC))
    wrapper.env |= clock.env
    done = prices(wrapper, "gemini-3.8-flash")
    assert (done.returncode, done.stderr) == (0, "")
    assert "LiteLLM's list of 20" in done.stdout
    assert "at gemini\n  input $0.75, output $3.75" in done.stdout
    assert "from 2027-01-01: input $1.5, output $7.5" in done.stdout
    clock.set(datetime(2027, 1, 2, tzinfo=UTC))
    later = prices(wrapper, "gemini-3.8-flash")
    assert "at gemini\n  input $1.5, output $7.5" in later.stdout

    rows = [line.split() for line in prices(wrapper).stdout.splitlines()]
    assert ["anthropic", "4", "20", "claude-opus-5-5"] in rows
    done = prices(wrapper, "gpt-next")
    assert (done.returncode, "--assume-prices" in done.stdout) == (1, True)


def test_a_model_without_a_price_can_be_given_one_or_an_assumed_one(ask):
    assert "0 allowed, 1 refused" in ask()
    assert "30 tokens, $0.0005\n" in ask("--price", "gpt-next=10,20")
    assumed = ask("--assume-prices")
    assert "30 tokens, $0.00165\n" in assumed
    assert "an assumed $15 in and $75 out" in assumed


@pytest.mark.parametrize("value", ["m", "m=1", "=1,2", "m=1,x", "m=-1,2"])
def test_a_price_that_cannot_be_read_starts_nothing(wrapper, value):
    done = wrapper.run([f"--price={value}"], ["echo", "started"])
    assert (done.returncode, done.stdout, "--price" in done.stderr) == (2, "", True)


@pytest.mark.parametrize("way", ["file", "url"])
def test_an_update_prices_a_new_model_and_keeps_the_others(lab, wrapper, ask, way):
    server = lab.server(lambda exchange: exchange.reply(LIST))
    url = f"http://me:hush@127.0.0.1:{server.port}/list?token=hush"
    done = prices(
        wrapper, "update", "--from", url if way == "url" else lab.write("list.json", LIST)
    )
    assert (done.returncode, "hush" in done.stdout) == (0, False), done.stderr
    assert "30 tokens, $0.005\n" in ask()
    assert prices(wrapper, "claude-opus-5-5").returncode == 0


@pytest.mark.parametrize(
    ("answer", "why"),
    [
        (lambda exchange: exchange.reply(b"<html>"), "not JSON"),
        (lambda exchange: exchange.reply({}), "no price"),
        (lambda exchange: exchange.reply(LIST, 500), "500"),
        (lambda exchange: exchange.hang_up(), "closed"),
        (
            lambda exchange: exchange.reply({"m": {**ENTRY, "input_cost_per_token": -1}}),
            "plausible",
        ),
    ],
)
def test_a_bad_download_changes_nothing(lab, wrapper, answer, why):
    prices(wrapper, "update", "--from", lab.write("list.json", LIST))
    before = (wrapper.home / "prices.tsv").read_bytes()
    good = lab.write("more.json", {"gpt-other": LIST["gpt-next"]})
    done = prices(
        wrapper, "update", "--from", good, "--from", f"http://127.0.0.1:{lab.server(answer).port}"
    )
    assert (done.returncode, why in done.stderr) == (2, True), done.stderr
    assert (wrapper.home / "prices.tsv").read_bytes() == before


def test_prices_are_not_fetched_in_the_clear(wrapper):
    assert "https:// only" in prices(wrapper, "update", "--from", "http://prices.invalid/").stderr


def test_a_damaged_table_stops_a_run_until_an_update_mends_it(lab, wrapper):
    update = ["update", "--from", lab.write("list.json", LIST)]
    prices(wrapper, *update)
    file = wrapper.home / "prices.tsv"
    file.write_bytes(file.read_bytes()[:5000])
    done = wrapper.run([], ["echo", "started"])
    assert (done.returncode, done.stdout, str(file) in done.stderr) == (2, "", True)
    assert prices(wrapper, *update).returncode == 0
    assert wrapper.run([], ["echo", "started"]).stdout == "started\n"


@pytest.mark.parametrize(("flags", "warns"), [(["--max-cost", "1"], True), ([], False)])
def test_old_prices_are_a_warning_where_a_budget_rests_on_them(lab, wrapper, flags, warns):
    wrapper.env |= Clock(lab.folder, datetime(2099, 1, 1, tzinfo=UTC)).env
    command = [BINARY, "run", "--no-confine", *flags, "true"]
    done = subprocess.run(command, env=wrapper.env, capture_output=True, text=True, timeout=60)
    assert (done.returncode, "atn-gate prices update" in done.stderr) == (0, warns), done.stderr


def test_a_running_sidecar_takes_an_update_in(lab, wrapper):
    wrapper.env["ATN_GATE_PRICES"] = file = str(lab.folder / "prices.tsv")
    model = Metered(lab).start({"max_cost_usd": 1}, env={"ATN_GATE_PRICES": file})
    assert model.chat(model="gpt-next", messages=HELLO).status_code == 403
    prices(wrapper, "update", "--from", lab.write("list.json", LIST))
    eventually(lambda: model.gate.events("reloaded"))
    assert model.chat(model="gpt-next", messages=HELLO).status_code == 200
