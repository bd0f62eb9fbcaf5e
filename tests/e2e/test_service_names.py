"""A Service's short names, under the search list that a kubelet writes."""

import pytest
from fenced import OUTSIDE, Pod, needs_root, seen

pytestmark = needs_root

KUBELET = "search lab.svc.cluster.local svc.cluster.local cluster.local\noptions ndots:5\n"
SPELLINGS = ["db", "db.lab", "db.lab.svc", "db.lab.svc.cluster.local"]
WAYS = ["", "-x 127.0.0.1:14001", "-px 127.0.0.1:14001"]


def requests_to(pod):
    return [line for line in seen(pod.server) if line.startswith("/")]


@pytest.mark.parametrize("written", [*SPELLINGS, "*.lab.svc.cluster.local"])
def test_deny_binds_each_spelling_by_any_other(lab, written):
    pod = Pod(lab, resolv=KUBELET, external_calls="free", allow=["10.99.0.0/24"], deny=[written])
    for way in WAYS:
        said = pod.agent("curl -s " + way + "".join(f" {name}/no" for name in SPELLINGS))
        assert said.count("egress.deny") == len(SPELLINGS), (way, said)
        assert pod.agent(f"curl -s {way} pay.billing/yes") == "ok"
    assert requests_to(pod) == ["/yes"] * len(WAYS)


@pytest.mark.parametrize("rule", ["allow", "internal"])
@pytest.mark.parametrize("written", ["db", "db.lab.svc.cluster.local"])
def test_a_rule_admits_each_spelling_and_the_server_sees_the_one_that_was_used(lab, rule, written):
    pod = Pod(lab, resolv=KUBELET, **{rule: [written]})
    for way in WAYS:
        for name in SPELLINGS:
            assert f"Host: {name}\n" in pod.agent(f"curl -s {way} {name}/headers"), (way, name)
        assert pod.agent(f"curl -s {way} pay.billing/no") != "ok"
    assert "/no" not in requests_to(pod)


def test_all_services_on_any_port_leave_the_internets_names_alone(lab):
    pod = Pod(lab, resolv=KUBELET, internal=["*.svc.cluster.local:*"])
    assert pod.agent("curl -s pay.billing:81/a db-0.db/b db-0.db.lab/c") == "okokok"
    assert "destination_not_listed" in pod.agent("curl -s secret.org/no")
    lines = seen(pod.server)
    assert "/no" not in lines
    assert all(line.endswith("cluster.local") for line in lines if line.startswith("lookup"))


def test_a_service_cannot_take_over_an_outside_name(lab):
    pod = Pod(lab, resolv=KUBELET, allow=["shop.org"])
    for way in WAYS[1:]:
        assert pod.agent(f"curl -s {way} shop.org/a") == "ok"
    assert "lookup shop.org" in seen(pod.server)
    assert "lookup shop.org.lab.svc.cluster.local" not in seen(pod.server)


def test_an_outside_name_is_looked_up_without_the_search_list(lab):
    pod = Pod(lab, resolv=KUBELET, allow=["api.example.org"])
    assert pod.agent("curl -sx 127.0.0.1:14001 api.example.org/a") == "ok"
    assert seen(pod.server) == ["lookup api.example.org"] * 2 + ["/a"]


@pytest.mark.parametrize("is_listed", [True, False])
def test_the_api_servers_name_stands_for_its_address(lab, is_listed):
    rules = {"internal": ["kubernetes.default.svc"]} if is_listed else {}
    pod = Pod(lab, resolv=KUBELET, env={"KUBERNETES_SERVICE_HOST": OUTSIDE}, **rules)
    for way in WAYS:
        assert (pod.agent(f"curl -s {way} {OUTSIDE}/api") == "ok") == is_listed
    assert bool(requests_to(pod)) == is_listed


@pytest.mark.parametrize("is_allowed", [True, False])
def test_a_secret_goes_over_plain_http_only_where_its_rule_says_so(lab, is_allowed):
    rule = {"to": "pay.billing", "secret": {"env": "KEY", "plain_http": is_allowed}}
    pod = Pod(lab, resolv=KUBELET, env={"KEY": "made-up-key-1234"}, allow=[rule])
    said = pod.agent("curl -s pay.billing/headers")
    assert ("Bearer made-up-key-1234" in said) == is_allowed
    assert ("plain_http" in said) != is_allowed
    assert bool(requests_to(pod)) == is_allowed
