"""The console, in headless Chromium."""

import pytest
from checks import assert_refused, python_initiator
from metered import Metered
from playwright.sync_api import expect

from lab import eventually
from lab.browser import Tab, chromium
from lab.lab import READ
from peer import jose
from peer.party import capability

MARKUP = "<img src=x onerror=alert(1)></p><script>alert(2)</script><b>&amp;"


@pytest.fixture(scope="module")
def browser():
    with chromium() as launched:
        yield launched


@pytest.fixture
def page(browser, lab):
    """Whatever a test does, the page must ask only its gate, and break no rule of its CSP."""
    tab = Tab(browser)
    with tab.page.context:
        yield tab.page
    assert not tab.errors
    expected = {gate.admin + path for gate in lab.gates for path in ("/", "/api/status")}
    assert set(tab.requests) <= expected


def open_console(page, gate):
    page.goto(gate.command("status", "--console").stdout.strip())
    expect(page.locator("main")).to_be_visible()


def test_the_link_logs_in_and_leaves_no_token_in_the_address(lab, page):
    gate = lab.agent("a")
    open_console(page, gate)
    assert page.url == f"{gate.admin}/"
    page.reload()
    expect(page.locator("header")).to_contain_text(lab.id("a"))
    expect(page.locator("#sessions")).to_have_text("There is no session.")
    expect(page.get_by_label("Admin token")).to_be_hidden()


def test_the_form_takes_the_right_token_only(lab, page):
    gate = lab.agent("a")
    page.goto(gate.admin)
    field, alert = page.get_by_label("Admin token"), page.get_by_role("alert")
    expect(field).to_be_visible()
    expect(alert).to_be_empty()
    field.fill("not the tökén")
    field.press("Enter")
    expect(alert).to_have_text("The gate does not take this token.")
    expect(page.locator("main")).to_be_hidden()
    assert lab.id("a") not in page.content()

    field.fill((gate.state / "admin.token").read_text().strip())
    page.get_by_role("button", name="Open").click()
    expect(page.locator("main")).to_be_visible()
    expect(alert).to_be_empty()


def test_it_shows_a_session_a_refusal_and_an_approval_as_they_arise(lab, page):
    guarded = {"id": "task-execute", "actions": ["execute"], "resources": ["task:*"]}
    guarded |= {"effects": "mutating", "preconditions": {"human_approval": "required"}}
    pair = lab.pair(
        capabilities=[READ | {"conditions": {"rate_limit": "60/min"}}, guarded],
        approvers=[jose.did(lab.key("approver"))],
        approvals={"hold": "0s"},
        egress={"deny": ["other.test"]},
    )
    open_console(page, pair.callee)
    expect(page.locator("#approvals")).to_have_text("Nothing is waiting.")
    id = pair.call("/tasks/deploy", "POST").json()["approval_id"]
    assert_refused(pair.callee.client.get("http://other.test/x"), "destination_not_listed")
    assert not pair.agent.seen

    shown = {
        "#sessions": [
            lab.id("a"),
            pair.callee.status()["sessions"][0]["id"],
            "data-read: read on dataset:public/*",
            "read_only · external calls forbidden · 60/min",
        ],
        "#refusals": ["destination_not_listed", "GET http://other.test/x", "egress.deny"],
        "#approvals": [
            "/tasks/deploy",
            lab.id("a"),
            f"atn-gate approve {id} --key approver.jwk",
            f"atn-gate deny {id} --key approver.jwk",
        ],
    }
    for section, texts in shown.items():
        for text in texts:
            expect(page.locator(section)).to_contain_text(text)


def test_a_bar_is_drawn_to_what_is_spent_held_and_left(lab, page):
    model = Metered(lab).start({"max_tokens": 900})
    model.provider.wants = 200
    model.chat()
    spent = eventually(model.charged)
    with model.held_chat(max_tokens=300):
        held = model.gate.status()["budgets"][0]["held"]
        open_console(page, model.gate)
        legend = page.locator(".legend").inner_text().split()
        widths = [
            page.locator(selector).bounding_box()["width"]
            for selector in (".bar .spent", ".bar .held", ".bar")
        ]
    assert held >= 300
    assert " ".join(legend) == f"{spent} spent {held} held {900 - spent - held} left"
    assert [900 * width / widths[2] for width in widths[:2]] == pytest.approx([spent, held], abs=2)


def test_markup_from_a_peer_or_the_agent_stays_text(lab, page):
    model = Metered(lab)
    egress = {"models": [model.rule], "budget": {"max_cost_usd": 1}}
    model.gate = lab.agent("b", lab.server(), trust=[lab.pin("a", grant=["*"])], egress=egress)
    assert model.chat(model=MARKUP).headers["ATN-Denied"]
    assert not model.server.seen
    initiator = python_initiator(lab)
    resources = ["dataset:public/x", f"dataset:public/{MARKUP}\u202e" + "w" * 300]
    initiator.party.capabilities = [capability(resources=resources)]
    initiator.shake_hands()
    initiator.call("/data/public/x")

    page.set_viewport_size({"width": 360, "height": 800})
    open_console(page, model.gate)
    expect(page.locator("#refusals")).to_contain_text(MARKUP)
    expect(page.locator("#sessions")).to_contain_text(f"{MARKUP}\ufffd")
    expect(page.locator("main :is(img, script, b)")).to_have_count(0)
    assert page.evaluate("document.documentElement.scrollWidth") <= 360


def test_it_warns_of_a_refused_policy_and_of_a_gate_that_is_gone(lab, page):
    gate = lab.gate()
    gate.reload(egres={})
    open_console(page, gate)
    expect(page.get_by_role("alert")).to_contain_text("The changed policy is not in force")
    expect(page.get_by_role("alert")).to_contain_text("egres")
    gate.kill()
    expect(page.get_by_role("alert")).to_contain_text("The gate does not answer")
