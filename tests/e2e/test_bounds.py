"""How closely a call is bounded, and that a close bound still holds."""

import base64
import threading
import zlib
from concurrent.futures import ThreadPoolExecutor

import anthropic
import httpx
import pytest
from checks import assert_refused
from metered import HELLO, Metered

from lab import at_once, eventually
from lab.browser import print_to_pdf
from lab.caching import CachingProvider
from lab.provider import aws_event, messages

PROSE = "The heron stands in the shallows and waits for the tide to turn again. "
OPUS = {"model": "claude-opus-5-5", "max_tokens": 128_000}


def claude(lab, provider, budget=2):
    model = Metered(lab, "api.anthropic.com", tls=True).start({"max_cost_usd": budget})
    model.server.answer = provider
    return model


def converse(model, name):
    """As Claude Code does: all of the conversation each time, with the cache mark at its end.

    It grows to 35,000 tokens, and then by a line a turn. Gives the number of turns.
    """
    history, turns = [], 0
    while True:
        system = [{"type": "text", "text": f"{name} " + PROSE * 600}]
        size = len(str(history)) + len(str(system))
        block = {"type": "text", "text": f"{turns} " + PROSE * (130 if size < 140_000 else 1)}
        marked = {"role": "user", "content": [{**block, "cache_control": {"type": "ephemeral"}}]}
        body = {**OPUS, "system": system, "messages": [*history, marked]}
        if (reply := model.post("/v1/messages", body)).status_code != 200:
            assert_refused(reply, "budget_exhausted")
            return turns
        history += [
            {"role": "user", "content": block["text"]},
            {"role": "assistant", "content": "ok"},
        ]
        turns += 1


def test_a_cached_conversation_uses_most_of_its_budget(lab):
    model = claude(lab, provider := CachingProvider())
    converse(model, "one")
    assert provider.largest_prompt >= 35_000
    assert 0.85 * 2 <= provider.dollars <= 2
    assert model.charged("cost_usd") == pytest.approx(provider.dollars)


def test_three_such_at_once_all_make_progress_within_the_bound(lab):
    model = claude(lab, provider := CachingProvider(pause=0.05))
    assert min(at_once(3, lambda number: converse(model, number))) >= 8
    assert 0.85 * 2 <= provider.dollars <= 2


def test_even_if_every_reply_runs_to_its_cap(lab):
    model = claude(lab, provider := CachingProvider(wants=10**6, pause=0.05))
    at_once(3, lambda number: converse(model, number))
    assert 1.7 <= provider.dollars <= 2
    assert model.gate.events("notice", reason="cap_reached")


def test_one_call_leaves_room_for_others_beside_it(lab):
    together, provider = threading.Barrier(3, timeout=20), CachingProvider()
    model = claude(lab, lambda exchange: (together.wait(), provider(exchange)))
    replies = at_once(3, lambda _: model.post("/v1/messages", {**OPUS, "messages": HELLO}))
    assert [reply.status_code for reply in replies] == [200] * 3
    assert min(seen.json()["max_tokens"] for seen in model.server.seen) >= 16_384


@pytest.mark.parametrize(
    "change",
    [
        lambda body: body["messages"][0].update(content="x" * 40_000),
        lambda body: body.update(system=[{"type": "text", "text": "x" * 40_000}]),
        lambda body: body.update(context_management={}),
    ],
)
def test_a_known_size_counts_only_for_the_same_start(lab, change):
    model = claude(lab, CachingProvider(), budget=1)
    body = {**OPUS, "max_tokens": 10, "messages": [{"role": "user", "content": "y" * 40_000}]}
    for _ in range(2):
        model.post("/v1/messages", body)
        body["messages"] += [{"role": "assistant", "content": "ok"}, *HELLO]
    change(body)
    model.post("/v1/messages", body)
    first, continued, changed = (event["reserved_tokens"] for event in model.gate.events("settled"))
    assert continued < 10_400 < 40_000 < min(first, changed)


def test_the_providers_count_of_a_prompt_is_remembered(lab):
    provider = CachingProvider()
    model = claude(lab, lambda exchange: exchange.reply({"input_tokens": 10_003}), budget=1)
    body = {"model": "claude-opus-5-5", "messages": [{"role": "user", "content": "y" * 40_000}]}
    assert model.post("/v1/messages/count_tokens", body).status_code == 200
    model.server.answer = provider
    model.post("/v1/messages", {**body, "max_tokens": 10})
    [settled] = model.gate.events("settled")
    assert 10_013 <= settled["reserved_tokens"] < 10_100


def document(source):
    content = [{"type": "document", "source": source}]
    return {**OPUS, "max_tokens": 100, "messages": [{"role": "user", "content": content}]}


@pytest.mark.parametrize("counts", [True, False])
def test_a_stored_file_is_counted_by_the_provider_or_else_fills_the_window(lab, counts):
    provider = CachingProvider()

    def answer(exchange):
        if "count_tokens" not in exchange.path:
            return provider(exchange)
        return exchange.reply({"input_tokens": 20_000}, 200 if counts else 404)

    model = claude(lab, answer)
    reply = model.post("/v1/messages?beta=true", document({"type": "file", "file_id": "file_1"}))
    count = model.server.seen[0]
    assert (count.path, "max_tokens" in count.json()) == (
        "/v1/messages/count_tokens?beta=true",
        False,
    )
    assert (
        len(model.gate.events("decision", verdict="allow")) == len(model.server.seen) == 1 + counts
    )
    if counts:
        assert 20_100 < model.charged("reserved_tokens") < 21_200
    else:
        assert_refused(reply, "budget_exhausted")


def inline(pdf):
    data = base64.b64encode(pdf).decode()
    return document({"type": "base64", "media_type": "application/pdf", "data": data})


def test_a_pdf_is_reserved_by_its_pages_and_its_text(lab):
    model = claude(lab, CachingProvider())
    page = f"<p style='break-after: page'>{PROSE * 20}</p>"
    for pdf in print_to_pdf([page, page * 10]):
        assert model.post("/v1/messages", inline(pdf)).status_code == 200
    one, ten = (event["reserved_tokens"] for event in model.gate.events("settled"))
    assert 5000 + len(PROSE) * 20 < one < 12_000
    assert 10 * (5000 + len(PROSE) * 20) < ten < 120_000


@pytest.mark.parametrize(
    "objects",
    [
        b"1 0 obj <</Type /Pages /Kids [2 0 R] /Count 900>> 2 0 obj <</Type /Page>>",
        b"1 0 obj <</Type /Page>> trailer <</Encrypt 2 0 R>>",
        b"1 0 obj <</Type /Page>> 2 0 obj <</Filter /FlateDecode>> stream\n%s endstream"
        % zlib.compress(b"BT (" + b"x " * 10**6 + b") Tj"),
    ],
    ids=["one page many times", "encrypted", "a bomb"],
)
def test_a_pdf_that_hides_its_size_fills_the_window(lab, objects):
    model = Metered(lab, prices={"m": {"input": 0, "output": 0, "max_input_tokens": 70_000}})
    model.start({"max_tokens": 10**6})
    model.post("/v1/messages", inline(b"%PDF-1.7\n" + objects + b" " * 300) | {"model": "m"})
    assert model.charged("reserved_tokens") == 70_100


def test_an_item_of_an_earlier_reply_is_bounded_by_that_reply(lab):
    model = Metered(lab, prices={"m": {"input": 0, "output": 0, "max_input_tokens": 70_000}})
    model.start({"max_tokens": 10**6})
    ids, usage = iter(range(9)), {"input_tokens": 1000, "output_tokens": 500}
    model.server.answer = lambda exchange: exchange.reply(
        {
            "id": f"resp_{next(ids)}",
            "status": "completed",
            "output": [{"id": "rs_1"}],
            "usage": usage,
        }
    )
    for body in [
        {"input": "hi"},
        {"input": [{"type": "item_reference", "id": "rs_1"}]},
        {"input": [{"type": "item_reference", "id": "rs_unseen"}]},
        {"input": "hi", "previous_response_id": "resp_0"},
        {"input": "hi", "previous_response_id": "resp_3"},
    ]:
        model.post("/v1/responses", {"model": "m", "max_output_tokens": 20, **body})
    _, item, unseen, second, third = (e["reserved_tokens"] for e in model.gate.events("settled"))
    assert (500 < item < 700, unseen) == (True, 70_020)
    assert third - second == 500, "the first reply's reasoning may be taken in again"


def test_a_dearer_tier_in_one_reply_is_reserved_for_from_then_on(lab):
    model = Metered(lab, "api.openai.com", tls=True).start({"max_cost_usd": 1})

    def answer(exchange):
        usage = {"input_tokens": 10, "output_tokens": exchange.json()["max_output_tokens"]}
        exchange.reply({"status": "completed", "service_tier": "priority", "usage": usage})

    model.server.answer = answer
    body = {"model": "gpt-5.5", "input": "hi", "max_output_tokens": 10_000}
    assert [model.post("/v1/responses", body).status_code for _ in range(3)] == [200, 200, 402]
    assert 0.99 < model.charged("cost_usd") <= 1


def test_a_call_that_takes_no_cap_runs_alone_and_its_stream_is_cut(lab):
    model = Metered(lab, "chatgpt.com", tls=True).start({"max_tokens": 3000})
    body = {"model": "gpt-5.5", "input": "hi", "stream": True}
    release, model.provider.wants = model.hold_answers(), 20_000
    first = ThreadPoolExecutor().submit(model.post, "/responses", body)
    eventually(lambda: model.server.seen)
    with pytest.raises(httpx.ReadTimeout):
        model.gate.client.post(f"{model.base}/responses", json=body, timeout=0.5)
    release.set()
    with pytest.raises(httpx.TransportError):
        first.result()
    assert len(model.server.seen) == 1
    assert model.gate.events("decision", verdict="cut", code="budget_exhausted")


def test_anthropics_bedrock_client_is_metered_as_it_streams(lab, monkeypatch):
    model = Metered(lab, "bedrock-runtime.us-east-1.amazonaws.com", tls=True)
    model.start({"max_cost_usd": 1})

    def answer(exchange):
        reply = messages({}, 12, 30)
        events = [*reply.before, *[reply.token] * 30, *reply.after]
        payloads = (base64.b64encode(event.split(b"data: ")[1]).decode() for event in events)
        chunks = (aws_event("chunk", {"bytes": payload}) for payload in payloads)
        exchange.stream(chunks, "application/vnd.amazon.eventstream")

    model.server.answer = answer
    for name in ("HTTPS_PROXY", "https_proxy"):
        monkeypatch.setenv(name, model.gate.proxy)
    monkeypatch.setenv("SSL_CERT_FILE", str(model.gate.ca))
    keys = {"aws_access_key": "made-up", "aws_secret_key": "made-up", "aws_region": "us-east-1"}
    client = anthropic.AnthropicBedrock(base_url=model.base, **keys)
    question = {"model": "us.anthropic.claude-sonnet-4-6", "messages": HELLO, "max_tokens": 50}
    with client.messages.stream(**question) as stream:
        assert stream.get_final_text() == "tok " * 30
    [settled] = eventually(lambda: model.gate.events("settled"))
    assert (settled["basis"], settled["tokens"]) == ("reported", 42)
