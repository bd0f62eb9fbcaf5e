"""The providers' own SDKs, unmodified: set up by environment variables, as an agent's are."""

import re
import subprocess
import sys
from pathlib import Path

import anthropic
import boto3
import botocore.exceptions
import httpx
import ollama
import openai
import pytest
from google import genai
from metered import HELLO, Metered

from lab import eventually, free_port
from lab.provider import cap_of


def openai_client(base):
    return openai.OpenAI(base_url=f"{base}/v1", api_key="placeholder")


def ask_chat(base, stream, cap):
    reply = openai_client(base).chat.completions.create(
        model="m", messages=HELLO, max_tokens=cap, stream=stream
    )
    if stream:
        return "".join(chunk.choices[0].delta.content or "" for chunk in reply)
    return reply.choices[0].message.content


def ask_responses(base, stream, cap):
    reply = openai_client(base).responses.create(
        model="m", input="say something nice", max_output_tokens=cap, stream=stream
    )
    return (
        "".join(e.delta for e in reply if e.type == "response.output_text.delta")
        if stream
        else reply.output_text
    )


def ask_anthropic(base, stream, cap):
    client = anthropic.Anthropic(base_url=base, api_key="placeholder")
    if stream:
        with client.messages.stream(model="m", messages=HELLO, max_tokens=cap) as events:
            return "".join(events.text_stream)
    return "".join(
        block.text
        for block in client.messages.create(model="m", messages=HELLO, max_tokens=cap).content
    )


def ask_gemini(base, stream, cap):
    client = genai.Client(api_key="placeholder", http_options={"base_url": base})
    question = {
        "model": "m",
        "contents": "say something nice",
        "config": {"max_output_tokens": cap},
    }
    if stream:
        return "".join(
            chunk.text or "" for chunk in client.models.generate_content_stream(**question)
        )
    return client.models.generate_content(**question).text


def ask_bedrock(base, stream, cap):
    keys = {"aws_access_key_id": "placeholder", "aws_secret_access_key": "placeholder"}
    client = boto3.Session(region_name="us-east-1", **keys).client(
        "bedrock-runtime", endpoint_url=base
    )
    question = {
        "modelId": "m",
        "messages": [{"role": "user", "content": [{"text": "say something nice"}]}],
    }
    question |= {"inferenceConfig": {"maxTokens": cap}} if cap else {}
    if stream:
        deltas = (
            event.get("contentBlockDelta") for event in client.converse_stream(**question)["stream"]
        )
        return "".join(delta["delta"]["text"] for delta in deltas if delta)
    return client.converse(**question)["output"]["message"]["content"][0]["text"]


def ask_ollama(base, stream, cap):
    reply = ollama.Client(base).chat("m", HELLO, stream=stream, options={"num_predict": cap})
    return "".join(part.message.content for part in (reply if stream else [reply]))


SDKS = {
    "chat": ("openai", ask_chat, openai.APIError),
    "responses": ("openai", ask_responses, openai.APIError),
    "anthropic": ("anthropic", ask_anthropic, anthropic.APIStatusError),
    "gemini": ("gemini", ask_gemini, genai.errors.APIError),
    "bedrock": ("bedrock", ask_bedrock, botocore.exceptions.ClientError),
    "ollama": ("ollama", ask_ollama, ollama.ResponseError),
}


@pytest.fixture
def behind(monkeypatch):
    def set_environment(gate):
        for name in ("HTTP_PROXY", "HTTPS_PROXY", "http_proxy", "https_proxy"):
            monkeypatch.setenv(name, gate.proxy)
        for name in ("SSL_CERT_FILE", "AWS_CA_BUNDLE", "REQUESTS_CA_BUNDLE"):
            monkeypatch.setenv(name, str(gate.ca))
        for name in ("NO_PROXY", "no_proxy", "SSL_CERT_DIR"):
            monkeypatch.delenv(name, raising=False)
        monkeypatch.setenv("AWS_EC2_METADATA_DISABLED", "true")

    return set_environment


def await_settlements(gate):
    """An SDK may return at a stream's last event, before the gate has seen the stream end."""
    calls = len(gate.events("decision", verdict="allow"))
    eventually(lambda: len(gate.events("settled")) == calls)


def assert_raises_once(gate, error, ask):
    refusals = len(gate.events("decision", verdict="refuse"))
    with pytest.raises(error, match=r"budget_exhausted: egress\.budget allows"):
        ask()
    assert len(gate.events("decision", verdict="refuse")) == refusals + 1


@pytest.mark.parametrize("sdk", SDKS)
def test_each_sdk_is_metered_exactly_and_told_once_when_the_budget_is_gone(lab, behind, sdk):
    api, ask, error = SDKS[sdk]
    model = Metered(lab, tls=True, api=api).start({"max_tokens": 1000})
    behind(model.gate)
    for stream in (False, True):
        assert ask(model.base, stream, 50) == "tok " * 20
    await_settlements(model.gate)
    assert model.charged() == model.provider.billed

    model.provider.wants = 9999
    ask(model.base, True, 780 if sdk == "bedrock" else 5000)
    await_settlements(model.gate)
    assert 800 < model.charged() == model.provider.billed <= 1000
    assert_raises_once(model.gate, error, lambda: ask(model.base, False, 200))


@pytest.mark.parametrize("sdk", SDKS)
def test_each_sdk_raises_when_a_stream_that_ignores_its_cap_is_cut(lab, behind, sdk):
    api, ask, error = SDKS[sdk]
    model = Metered(lab, tls=True, api=api).start({"max_tokens": 9000})
    behind(model.gate)
    model.provider.wants, model.provider.obeys_cap, model.provider.pause = 5000, False, 0.002
    with pytest.raises(error, match="past the 50 output tokens"):
        ask(model.base, True, 50)
    assert model.provider.billed < 1000


def test_embeddings_are_metered(lab, behind):
    model = Metered(lab, tls=True).start({"max_tokens": 1000})
    behind(model.gate)
    openai_client(model.base).embeddings.create(model="m", input="one two", encoding_format="float")
    assert model.charged() == model.provider.billed == 5
    assert cap_of(model.provider.requests[0]) is None


def test_a_signed_body_is_reserved_in_full_or_refused(lab, behind):
    model = Metered(lab, tls=True, api="bedrock").start({"max_tokens": 1000})
    behind(model.gate)
    for cap, code in [(5000, "budget_exhausted"), (None, "unmeterable")]:
        with pytest.raises(botocore.exceptions.ClientError, match=code):
            ask_bedrock(model.base, False, cap)
    assert not model.server.seen


@pytest.fixture(scope="module")
def llama():
    port = free_port()
    command = [sys.executable, "-m", "lab.llama", str(port)]
    with subprocess.Popen(
        command, cwd=Path(__file__).parents[1], stdout=subprocess.PIPE, stderr=subprocess.DEVNULL
    ) as server:
        try:
            assert b"ready\n" in server.stdout
            yield port
        finally:
            server.kill()


def counted_by(port):
    """All the tokens that the server has read, from its cache or not, and written."""
    metrics = httpx.get(f"http://127.0.0.1:{port}/metrics", trust_env=False).text
    names = "prompt_tokens_total|prompt_tokens_cached_total|tokens_predicted_total"
    return sum(int(count) for count in re.findall(rf"^llamacpp:(?:{names}) (\d+)$", metrics, re.M))


@pytest.mark.parametrize("sdk", ["chat", "responses", "anthropic"])
def test_the_gates_total_equals_a_real_servers_own_count(lab, behind, llama, sdk):
    api, ask, error = SDKS[sdk]
    rule = {"to": f"model.test:{llama}", "api": api}
    gate, base = (
        lab.gate(egress={"models": [rule], "budget": {"max_tokens": 450}}),
        f"http://{rule['to']}",
    )
    behind(gate)
    before = counted_by(llama)

    def until_refused():
        for number in range(50):
            ask(base, number % 2 == 1, 24)

    assert_raises_once(gate, error, until_refused)
    await_settlements(gate)
    settled = gate.events("settled")
    assert len(settled) >= 4
    assert {event["basis"] for event in settled} == {"reported"}
    assert sum(event["tokens"] for event in settled) == counted_by(llama) - before <= 450
