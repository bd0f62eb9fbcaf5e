"""A person's approval, and telemetry, for a command under `run`."""

import json

from market import MANDATE, Person

from lab import cli, eventually
from lab.wrapper import python
from parties import oap
from parties.identity import Identity


def test_a_confined_commands_large_offer_waits_for_approve(lab, wrapper):
    buyer, host, person = Identity(), Identity(), Person(lab)
    site = lab.server(lambda exchange: exchange.reply({"negotiation_id": "n"}))
    base = f"http://site.test:{site.port}"
    offer = oap.Negotiation("n", [buyer.did, host.did]).proposal(buyer, 110_000)
    messages = {"open": {"from": buyer.did, "to": host.did}, "n/propose": offer}
    script = """
        import json, sys, urllib.request
        for path, body in json.loads(sys.argv[2]).items():
            url = f"{sys.argv[1]}/oap/negotiation/{path}"
            print(urllib.request.urlopen(url, json.dumps(body).encode()).status, flush=True)
    """
    flags = wrapper.policy(
        egress={"allow": [{"to": base, "api": "oap"}]},
        listen={"admin": "127.0.0.1:0"},
        mandate=MANDATE,
        approvers=[person.did],
        approvals={"hold": "80s"},
    )
    command = wrapper.start(flags, python(script, base, json.dumps(messages)))
    assert command.stdout.readline() == "200\n"
    (question,) = eventually(
        lambda: json.loads(cli("status", "--json", *flags).stdout)["approvals"]
    )
    assert len(site.seen) == 1
    assert cli("approve", question["id"], "--key", person.file, *flags).returncode == 0
    assert command.communicate(timeout=60)[0] == "200\n"
    assert site.seen[1].json() == offer


def test_a_telemetry_setting_that_is_meant_for_the_command_does_not_stop_it(lab, wrapper):
    wrapper.env["OTEL_EXPORTER_OTLP_ENDPOINT"] = f"http://127.0.0.1:{lab.server().port}"
    wrapper.env["OTEL_EXPORTER_OTLP_PROTOCOL"] = "http/json"
    assert wrapper.run([], ["echo", "ran"]).stdout == "ran\n"


def test_explain_says_that_the_mandate_has_the_last_word(wrapper):
    flags = wrapper.policy(egress={"allow": [{"to": "seller.example", "api": "oap"}]})
    url = "https://seller.example/oap/negotiation/n/propose"
    assert "the mandate then decide" in cli("explain", *flags, "POST", url, "--data", "{}").stdout
