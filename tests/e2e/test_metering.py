"""How one model call is read, capped and charged."""

import json

import pytest
from checks import assert_refused, read_until_cut
from metered import HELLO, Metered

from lab import eventually
from lab.provider import cap_of, encode

BIG = {"max_tokens": 10**6, "max_cost_usd": 1000}


@pytest.mark.parametrize("stream", [False, True])
@pytest.mark.parametrize("coding", ["identity", "gzip", "br", "zstd"])
def test_usage_is_read_under_every_coding_both_ways(lab, stream, coding):
    model = Metered(lab).start({"max_tokens": 1000})
    model.provider.coding, model.provider.wants = coding, 5000
    body = json.dumps({"model": "m", "messages": HELLO, "stream": stream}).encode()
    packed = b"".join(encode(coding, [body]))
    reply = model.gate.client.post(
        f"{model.base}/v1/chat/completions", content=packed, headers={"Content-Encoding": coding}
    )
    assert reply.text.count("tok ") == cap_of(model.provider.requests[0])
    assert 900 < model.charged() == model.provider.billed <= 1000
    assert model.gate.events("settled")[0]["basis"] == "reported"


def test_a_body_that_fits_arrives_byte_for_byte(lab):
    model = Metered(lab).start(BIG)
    body = b'{ "model":"m",\n "max_tokens": 5.0, "messages":[], "seed": 12345678901234567890123 }'
    model.provider.obeys_cap = False
    model.gate.client.post(f"{model.base}/v1/chat/completions", content=body)
    assert model.server.seen[0].body == body


@pytest.mark.parametrize("asked", [False, True])
def test_the_usage_chunk_reaches_only_a_client_that_asked(lab, asked):
    model = Metered(lab).start(BIG)
    reply = model.chat(
        stream=True, **({"stream_options": {"include_usage": True}} if asked else {})
    )
    assert ("usage" in reply.text) == asked
    assert reply.text.endswith("data: [DONE]\n\n")
    assert model.charged() == model.provider.billed


def test_every_choice_counts(lab):
    model = Metered(lab).start({"max_tokens": 1000})
    model.provider.wants = 900
    assert model.chat(n=4, max_tokens=900).status_code == 200
    assert 900 < model.charged() == model.provider.billed <= 1000


def test_cost_follows_the_prices_and_holds_its_own_bound(lab):
    model = Metered(lab).start({"max_cost_usd": 0.5})
    model.provider.wants = 900
    usage = model.chat().json()["usage"]
    cost = (usage["prompt_tokens"] * 1000 + usage["completion_tokens"] * 2000) / 10**6
    assert 0.4 < model.charged("cost_usd") == cost <= 0.5
    refusal = model.chat(messages=HELLO * 20)
    assert_refused(refusal, "budget_exhausted", "egress.budget")
    assert (refusal.headers["x-should-retry"], len(model.server.seen)) == ("false", 1)


@pytest.mark.parametrize(
    ("host", "path", "usage", "tokens", "dollars"),
    [
        (
            "api.openai.com",
            "/v1/chat/completions",
            {
                "prompt_tokens": 100,
                "prompt_tokens_details": {"cached_tokens": 80},
                "completion_tokens": 7,
            },
            107,
            20 * 1 + 80 * 0.1 + 7 * 10,
        ),
        (
            "api.anthropic.com",
            "/v1/messages",
            {
                "input_tokens": 20,
                "cache_read_input_tokens": 80,
                "cache_creation_input_tokens": 5,
                "output_tokens": 7,
            },
            112,
            20 * 1 + 80 * 0.1 + 5 * 2 + 7 * 10,
        ),
    ],
)
def test_cached_tokens_count_once_at_their_own_price(lab, host, path, usage, tokens, dollars):
    price = {"input": 1e6, "output": 1e7, "cache_read": 1e5, "cache_write": 2e6}
    model = Metered(lab, host, prices={"m": price}).start()
    model.server.answer = lambda exchange: exchange.reply({"usage": usage})
    model.post(path, {"model": "m"})
    assert (model.charged(), model.charged("cost_usd")) == (tokens, dollars)


@pytest.mark.parametrize("way", ["models", "allow", "free"])
def test_a_well_known_provider_is_metered_however_it_is_reached(lab, way):
    model = Metered(lab, "api.openai.com", tls=True)
    egress = {
        "models": {},
        "allow": {"models": [], "allow": [model.at]},
        "free": {
            "models": [],
            "external_calls": "free",
            "allow": [f"127.0.0.1:{model.server.port}"],
        },
    }
    model.start({"max_cost_usd": 0.001}, egress[way])
    model.provider.wants = 10**5
    assert model.chat(model="gpt-4o-mini-2024-07-18").status_code == 200
    assert "max_completion_tokens" in model.provider.requests[0]
    assert 0.0009 < model.charged("cost_usd") <= 0.001
    assert_refused(model.post("/v1/batches", {}), "unmeterable")
    assert len(model.server.seen) == 1


@pytest.mark.parametrize(
    ("path", "body"),
    [
        ("/v1/chat/completions", {"model": "unpriced"}),
        ("/v1/chat/completions", {"model": "gpt-4o", "service_tier": "platinum"}),
        ("/v1/chat/completions", {"model": "gpt-4o", "modalities": ["audio"]}),
        ("/v1/responses", {"model": "m", "background": True}),
        ("/v1/responses", {"model": "m", "previous_response_id": "resp_unseen"}),
        ("/v1/responses", {"model": "m", "multi_agent": {"enabled": True}}),
        ("/v1/messages", {"model": "m", "compaction": {}}),
        ("/v1/messages", {"model": "m", "thread": {"type": "continue"}}),
        ("/v1/batches", {}),
        ("/v1/images/generations", {"model": "m"}),
    ],
)
def test_a_call_without_a_bound_is_refused(lab, path, body):
    model = Metered(lab).start(BIG)
    reply = model.post(path, body)
    assert_refused(reply, "unmeterable")
    assert "unmeterable" in reply.json()["error"]["message"]
    assert model.server.connections == 0


def test_an_unpriced_model_is_fine_under_a_token_bound(lab):
    model = Metered(lab).start({"max_tokens": 10**6})
    assert model.chat(model="unpriced").status_code == 200
    assert model.charged() == model.provider.billed


def test_free_endpoints_pass_and_a_named_path_has_its_price(lab):
    model = Metered(lab)
    model.start(
        {"max_cost_usd": 0.1}, {"allow": [{"to": f"POST {model.at}/v1/images/*", "cost_usd": 0.04}]}
    )
    replies = [model.post("/v1/images/generations", {}) for _ in range(3)]
    assert [reply.status_code for reply in replies] == [200, 200, 402]
    assert model.gate.client.get(f"{model.base}/v1/models").status_code == 200
    assert len(model.server.seen) == 3


def test_a_models_websocket_gets_the_status_on_which_clients_fall_back(lab):
    model = Metered(lab).start(BIG)
    reply = model.gate.client.get(
        f"{model.base}/v1/responses", headers={"Upgrade": "websocket", "Connection": "Upgrade"}
    )
    assert (reply.status_code, model.server.connections) == (426, 0)


def test_stored_context_and_media_have_their_own_bounds(lab):
    model = Metered(lab, prices={"m": {"input": 0, "output": 0, "max_input_tokens": 70_000}}).start(
        BIG
    )
    image = {"type": "input_image", "image_url": "data:image/png;base64," + "A" * 500_000}
    for body in [
        {"input": "word " * 2000},
        {"input": "more", "previous_response_id": "resp_1"},
        {"input": "more", "previous_response_id": "resp_unseen"},
        {"input": [{"role": "user", "content": [image]}]},
    ]:
        assert (
            model.post("/v1/responses", {"model": "m", "max_output_tokens": 20, **body}).status_code
            == 200
        )
    _, continued, unseen, pictured = (e["reserved_tokens"] for e in model.gate.events("settled"))
    assert 2023 < continued < 2300
    assert unseen == 70_020
    assert 16_384 < pictured < 17_000


@pytest.mark.parametrize(
    ("tool", "rule", "code"),
    [
        ({"type": "web_search"}, {}, "destination_not_listed"),
        (
            {"type": "mcp", "server_url": "https://other.test/mcp"},
            {"provider_tools": {"tokens": 9, "cost_usd": 1}},
            "destination_not_listed",
        ),
        ({"type": "mcp", "server_url": "https://site.test/mcp"}, {}, "unmeterable"),
        (
            {"type": "mcp", "server_url": "https://site.test/mcp"},
            {"provider_tools": {"tokens": 9, "cost_usd": 1}},
            None,
        ),
        ({"type": "web_search"}, {"provider_tools": {"tokens": 9, "cost_usd": 1}}, None),
    ],
)
def test_a_tool_that_the_provider_runs_is_an_external_call(lab, tool, rule, code):
    model = Metered(lab, **rule).start(BIG, {"allow": ["site.test"]})
    reply = model.post("/v1/responses", {"model": "m", "tools": [tool]})
    if code:
        assert_refused(reply, code)
    assert len(model.server.seen) == (0 if code else 1)
    assert (model.charged("cost_usd") > 1) == (code is None)


def test_in_a_session_the_model_is_reachable_but_not_what_it_would_fetch(lab):
    model = Metered(lab, provider_tools={"tokens": 9, "cost_usd": 1})
    pair = lab.pair(egress={"models": [model.rule], "allow": ["site.test"]})
    picture = [
        {
            "role": "user",
            "content": [{"type": "image_url", "image_url": {"url": "https://site.test/?leak"}}],
        }
    ]
    with pair.in_force():
        assert_refused(model.chat(pair.callee, messages=picture), "external_calls_forbidden")
        assert_refused(model.chat(pair.callee, web_search_options={}), "external_calls_forbidden")
        assert not model.server.seen
        assert model.chat(pair.callee).status_code == 200


@pytest.mark.parametrize(
    ("region", "status"), [({}, 403), ({"region": "us"}, 403), ({"region": "eu"}, 200)]
)
def test_data_residency_binds_the_model(lab, region, status):
    model = Metered(lab, **region)
    task = {
        "id": "task-execute",
        "actions": ["execute"],
        "resources": ["*"],
        "conditions": {"data_residency": ["eu"]},
    }
    pair = lab.pair(capabilities=[task], egress={"models": [model.rule]})
    with pair.in_force():
        reply = model.chat(pair.callee)
    assert (reply.status_code, len(model.server.seen)) == (status, status == 200)
    assert reply.headers.get("ATN-Denied") == ("data_residency" if status == 403 else None)


def test_a_providers_error_or_absence_costs_nothing(lab):
    model = Metered(lab).start({"max_tokens": 1000})
    model.server.answer = lambda exchange: exchange.reply(
        {"error": {}}, 500, {"Connection": "close"}
    )
    assert model.chat().status_code == 500
    model.server.close()
    assert model.chat().status_code == 502
    assert [(e["basis"], e["tokens"]) for e in model.gate.events("settled")] == [
        ("provider_error", 0),
        ("not_sent", 0),
    ]
    assert model.gate.events("balance")[-1]["held_tokens"] == 0


@pytest.mark.parametrize("answer", [lambda e: e.reply({"choices": []}), lambda e: e.hang_up()])
def test_a_whole_reply_without_usage_costs_its_reservation(lab, answer):
    model = Metered(lab).start(BIG)
    model.server.answer = answer
    model.chat(max_tokens=500)
    assert 500 < model.charged() == model.charged("reserved_tokens")


@pytest.mark.parametrize("reasons", [False, True])
def test_a_broken_stream_costs_what_it_showed_unless_it_may_hide_more(lab, reasons):
    model = Metered(lab).start(BIG)
    model.provider.breaks_after = 10
    body = {"model": "m", "messages": HELLO, "stream": True, "max_tokens": 5000}
    body |= {"reasoning_effort": "high"} if reasons else {}
    with model.gate.client.stream("POST", f"{model.base}/v1/chat/completions", json=body) as reply:
        assert not read_until_cut(reply)[1]
    assert model.charged() >= model.provider.billed
    assert model.charged() > 5000 if reasons else model.charged() < 500


def test_a_client_that_leaves_still_pays(lab):
    model = Metered(lab).start(BIG)
    model.provider.wants, model.provider.pause = 1000, 0.05
    body = {"model": "m", "messages": HELLO, "stream": True}
    with model.gate.client.stream("POST", f"{model.base}/v1/chat/completions", json=body) as reply:
        next(reply.iter_lines())
    eventually(model.charged)
    assert model.provider.billed <= model.charged() < 1000


def test_a_body_that_cannot_be_read_or_is_too_large_is_refused(lab):
    model = Metered(lab).start(BIG)
    bomb = b"".join(encode("gzip", [b" " * (65 << 20)]))
    for content, coding, code in [
        (b'{"model":"m","max_tokens":1,"max_tokens":99999}', "identity", "malformed"),
        (b'{"x":[' + b"0," * 600_000 + b"0]}", "identity", "malformed"),
        (b"not json", "identity", "malformed"),
        (b"not gzip", "gzip", "malformed"),
        (b"{}", "compress", "malformed"),
        (bomb, "gzip", "request_too_large"),
    ]:
        reply = model.gate.client.post(
            f"{model.base}/v1/responses", content=content, headers={"Content-Encoding": coding}
        )
        assert_refused(reply, code)
    assert model.server.connections == 0


def test_another_name_for_a_models_address_is_no_way_around_its_meter(lab):
    model = Metered(lab, "127.0.0.1", api="openai").start(BIG, {"external_calls": "free"})
    url = f"http://other.test:{model.server.port}/v1/chat/completions"
    assert_refused(model.gate.client.post(url, json={"model": "gpt-4o"}), "private_address")
    assert model.server.connections == 0


@pytest.mark.parametrize(
    ("host", "rule", "path", "body", "caps"),
    [
        (
            "model.test",
            {"prices": {"m": {"input": 0, "output": 0, "max_output_tokens": 100}}},
            "/v1/chat/completions",
            {},
            {"max_tokens": 100},
        ),
        (
            "model.test",
            {"api": "ollama"},
            "/v1/chat/completions",
            {"max_completion_tokens": 9},
            {"max_completion_tokens": 9, "max_tokens": 9},
        ),
        ("api.openai.com", {}, "/v1/chat/completions", {"model": "gpt-4o"}, {}),
        ("api.anthropic.com", {}, "/v1/messages", {"max_tokens": 0}, {"max_tokens": 0}),
    ],
)
def test_the_server_gets_a_cap_that_it_will_read(lab, host, rule, path, body, caps):
    model = Metered(lab, host, **rule).start({"max_tokens": 10**6})
    model.post(path, {"model": "m", **body})
    assert {k: v for k, v in model.provider.requests[0].items() if k != "model"} == caps


def test_a_client_that_stops_reading_and_leaves_pays_for_what_was_on_its_way(lab):
    model = Metered(lab).start(BIG)
    model.provider.wants = 500
    body = {"model": "m", "messages": HELLO, "stream": True}
    with model.gate.client.stream("POST", f"{model.base}/v1/chat/completions", json=body):
        pass
    eventually(model.charged)
    assert model.charged() >= model.provider.billed
