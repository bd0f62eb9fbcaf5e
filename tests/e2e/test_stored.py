"""State that a release has written must open, whole, in every later one.

The files in `tests/stored/`, whose key guards nothing, are never written again.
A new format gets a new folder.
"""

import datetime
import json
import shutil

from market import MANDATE, PAYMENT, assert_log_sound
from metered import PRICES

from lab import free_port
from lab.clock import Clock
from lab.gate import ROOT
from lab.lab import READ, ROUTES, TASK

STORED = ROOT / "tests/stored"


def start(lab, state, known, agent, env=None):
    guarded = TASK | {"preconditions": {"human_approval": "required"}}
    lab.ports["b"] = free_port()
    return lab.gate(
        env=env,
        state_dir=str(state),
        listen={"inbound": f"127.0.0.1:{lab.ports['b']}"},
        tls={"cert": str(lab.pki.cert), "key": str(lab.pki.key)},
        agent={"id": "https://b.test/agent", "upstream": f"http://127.0.0.1:{agent.port}"},
        trust=[{"origin": "https://a.test", "thumbprint": known["peer"], "grant": ["*"]}],
        capabilities=[READ, guarded, PAYMENT],
        routes=[*ROUTES, {"match": "/", "api": "oap"}],
        egress={
            "models": [{"to": f"127.0.0.1:{agent.port}", "api": "openai", "prices": PRICES}],
            "budget": {"max_tokens": 1000, "per": "24h"},
        },
        mandate=MANDATE | {"max_total": "900.00"},
        approvers=[known["approver"]],
        approvals={"hold": "0s"},
    )


def test_format_1_keeps_its_key_spend_session_question_deal_and_log(lab):
    state, agent = shutil.copytree(STORED / "1/state", lab.folder / "state"), lab.server()
    known = json.loads((STORED / "1/known.json").read_text())
    clock = Clock(lab.folder, datetime.datetime.fromisoformat(known["written_at"]))
    gate = start(lab, state, known, agent, clock.env)

    status, client = gate.status(), lab.direct("b", headers=known["session"])
    assert json.loads(gate.command("identity").stdout)["thumbprint"] == known["own"]
    assert [(budget["spent"], budget["held"]) for budget in status["budgets"]] == [
        (29, 0),
        (0, 500),
    ]
    assert [question["id"] for question in status["approvals"]] == [known["question"]]
    assert client.get("/data/public/x").text == "ok"
    agent.answer = lambda exchange: exchange.reply(known["history"])
    assert client.get(f"/oap/negotiation/{known['history']['negotiation_id']}").is_success
    assert not gate.events("commitment")
    assert_log_sound(gate)
