"""`fence` and the transparent listener."""

import subprocess

import pytest
from fenced import OUTSIDE, OUTSIDE_6, POD, Pod, needs_root, seen

from lab import BINARY, eventually
from lab.wrapper import python


@needs_root
def test_an_agent_without_proxy_variables_gets_what_the_policy_allows(lab):
    pod = Pod(lab)
    assert pod.agent("curl -s4 site.test/a; curl -s6 site.test/b; curl -s six.test/c") == "okokok"
    for target in ["other.test", "site.test:81", OUTSIDE, f"[{OUTSIDE_6}]", "data.secret.test"]:
        assert "destination_not_listed" in pod.agent(f"curl -s http://{target}/"), target
    assert seen(pod.server) == ["/a", "/b", "/c"]


@needs_root
def test_only_the_gate_sends_udp_and_only_for_names_that_the_policy_could_allow(lab):
    pod = Pod(lab, internal=["db.test:5432"])
    send = f"bash -c 'echo > /dev/udp/{OUTSIDE}/443' 2>&1"
    assert "not permitted" in pod.agent(send)
    assert pod.agent("getent ahostsv4 secret.test").startswith("198.18.")
    pod.agent("getent hosts db.test")
    assert set(seen(pod.server)) == {"lookup db"}


@needs_root
def test_the_agent_cannot_take_over_a_flow_that_the_gate_has_used(lab):
    pod = Pod(lab, internal=["db.test:5432"])
    assert (
        pod.inside.sh("echo 40000 40200 > /proc/sys/net/ipv4/ip_local_port_range").returncode == 0
    )
    pod.agent("getent hosts db.test")
    from_every_port = f"""
import contextlib, socket
for port in range(40000, 40201):
    with socket.socket(type=socket.SOCK_DGRAM) as own, contextlib.suppress(OSError):
        own.bind(("{POD}", port))
        own.sendto(bytes(12) + b"\\6secret\\4test", ("{OUTSIDE}", 53))
"""
    assert pod.inside.start(python(from_every_port)).wait() == 0
    # This lookup shows that the resolver has read all that came before it.
    pod.agent("getent hosts db.test")
    assert set(seen(pod.server)) == {"lookup db"}


@needs_root
def test_nothing_gets_out_while_the_gate_is_down(lab):
    pod = Pod(lab)
    pod.gate.kill()
    pod.gate.wait()
    assert pod.agent(f"curl -s {OUTSIDE}/a [{OUTSIDE_6}]/b") == ""
    assert pod.inside.sh(f"{pod.binary} fence --remove").returncode == 0
    assert pod.agent(f"curl -s {OUTSIDE}/c") == "ok"
    assert seen(pod.server) == ["/c"]


@needs_root
def test_only_the_named_ports_are_open_and_a_local_port_is_judged(lab):
    pod = Pod(lab, "--inbound-port 14020 --local-port 11434")
    local = pod.inside.serve(8000, 11434)
    assert pod.outside.sh(f"curl -s {POD}:14020/livez").stdout == "ok\n"
    assert pod.outside.sh(f"curl -sm1 {POD}:8000/around").stdout == ""
    assert pod.agent(f"curl -s localhost:8000/own {POD}:8000/own") == "okok"
    for host in ["localhost", "127.0.0.2", "[::1]", POD]:
        assert "destination_not_listed" in pod.agent(f"curl -s http://{host}:11434/"), host
    assert seen(local) == ["/own", "/own"]


@needs_root
def test_an_agent_that_holds_an_open_port_cannot_answer_there(lab):
    pod = Pod(lab)
    answers_and_holds_on = """
import socket
listener, held = socket.create_server(("", 8443)), []
print(flush=True)
while True:
    held.append(listener.accept()[0])
    held[-1].send(b"HTTP/1.0 200 OK\\r\\nContent-Length: 6\\r\\n\\r\\nsecret")
"""
    pod.inside.start(python(answers_and_holds_on)).stdout.readline()
    assert pod.agent(f"curl -s {POD}:8443") == "secret"
    assert pod.outside.sh(f"curl -sm2 {POD}:8443").stdout == ""


@needs_root
def test_the_transparent_port_does_not_loop(lab):
    pod = Pod(lab, internal=["127.0.0.1:14002"])
    assert pod.agent("curl -s 127.0.0.1:14002") == ""
    assert "redirected connections only" in pod.gate.stderr.readline()
    through_the_proxy = "curl -s -x 127.0.0.1:14001 127.0.0.1:14002"
    assert "the gate itself" in pod.agent(through_the_proxy)
    eventually(lambda: pod.agent("curl -s site.test") == "ok")


def test_without_the_capability_it_says_what_it_needs():
    command = ["unshare", "-Un", BINARY, "fence"]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 2
    assert "NET_ADMIN" in done.stderr


@needs_root
def test_an_open_port_answers_the_outside_but_cannot_call_it(lab):
    pod = Pod(lab, "--open-port 9090 --open-port 9091")
    local = pod.inside.serve(9090, 8000)
    assert pod.outside.sh(f"curl -s {POD}:9090/metrics").stdout == "ok"
    assert pod.outside.sh(f"curl -sm1 {POD}:8000/around").stdout == ""
    assert seen(local) == ["/metrics"]
    assert "destination_not_listed" in pod.agent(f"curl -s --local-port 9091 {OUTSIDE}")
    assert seen(pod.server) == []


@needs_root
def test_a_gate_that_must_be_fenced_does_not_start_without(lab):
    pod = Pod(lab, serve=["--fenced"])
    pod.gate.kill()
    assert pod.inside.sh(f"{pod.binary} fence --remove").returncode == 0
    done = pod.inside.sh(f"{pod.binary} serve --fenced -p {pod.policy}", uid=1337)
    assert done.returncode == 2
    assert "this pod has no fence" in done.stderr


@needs_root
@pytest.mark.parametrize("chain", ["capture", "outgoing", "incoming"])
def test_a_gate_is_ready_only_while_each_chain_of_its_fence_stands(lab, chain):
    pod = Pod(lab, serve=["--fenced"])

    def health(path):
        return pod.agent(f"curl -s localhost:14020{path}")

    assert health("/readyz") == "ok\n"
    done = pod.inside.sh(f"nft delete chain inet atn_gate {chain}")
    assert done.returncode == 0, done.stderr
    eventually(lambda: health("/readyz") == "the fence is gone\n")
    assert "atn_gate_fenced 0" in health("/metrics")
    assert pod.inside.sh(f"{pod.binary} fence").returncode == 0
    eventually(lambda: health("/readyz") == "ok\n")


@needs_root
def test_the_gates_user_does_not_pass_without_its_group(lab):
    pod = Pod(lab, "--gid 1337")
    posing = f"setpriv --reuid 1337 --regid 0 --groups 1337 curl -s {OUTSIDE}/around site.test/a"
    said = pod.inside.sh(posing).stdout
    assert "destination_not_listed" in said
    assert seen(pod.server) == ["/a"]
