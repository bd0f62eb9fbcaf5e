"""What `serve --pod` does besides choosing its ports."""

import json
import subprocess
import threading

from fenced import Namespace, needs_root

from lab import BINARY, eventually


def serve(lab, space, policy, **env):
    command = [BINARY, "serve", "--pod", "--ca-bundle", lab.folder / "bundle.pem"]
    command += ["-p", lab.write("policy.yaml", {"version": 1, **policy})]
    with (log := lab.folder / "gate.log").open("wb") as file:
        process = space.start(command, stderr=file, env={"PATH": "/usr/bin", **env})
    eventually(lambda: '"event"' in log.read_text() or process.poll() is not None)
    return process


def pod(lab):
    space = Namespace(lab)
    assert space.sh("ip link set lo up").returncode == 0
    return space


@needs_root
def test_a_gate_that_cannot_start_again_keeps_its_agent_alive_and_lets_nothing_pass(lab):
    space, bad = pod(lab), {"egres": {}}
    space.serve(8000)
    probes = {"ATN_GATE_PROBES": json.dumps({"agent/liveness": {"tcpSocket": {"port": 8000}}})}

    def status(path):
        return space.sh(f"curl -so /dev/null -w '%{{http_code}}' localhost:{path}").stdout

    assert serve(lab, space, bad, **probes).wait(60) == 2
    first = serve(lab, space, {}, **probes)
    eventually(lambda: status("14020/readyz") == "200")
    first.terminate()
    first.wait(60)

    second = serve(lab, space, bad, **probes)
    eventually(lambda: status("14020/probes/agent/liveness") == "200")
    assert [status("14020/readyz"), status("14001")] == ["503", "000"]
    lab.write("policy.yaml", {"version": 1})
    eventually(lambda: status("14020/readyz") == "200")
    assert second.poll() is None


@needs_root
def test_the_audit_log_goes_to_stdout_and_cannot_fill_its_volume(lab):
    space, volume = pod(lab), lab.folder / "volume"
    assert space.sh(f"mkdir {volume} && mount -t tmpfs -o size=4m none {volume}").returncode == 0
    server = space.serve(8000)
    threading.Thread(target=server.stdout.read, daemon=True).start()
    gate = serve(lab, space, {"state_dir": str(volume), "egress": {"allow": ["localhost:8000"]}})
    eventually(lambda: '"ready"' in (lab.folder / "gate.log").read_text())
    assert space.sh("curl -sx localhost:14001 localhost:8000").stdout == "ok"
    assert any('"verdict":"allow"' in line for line in gate.stdout)
    # Twice what the volume holds.
    flood = f"curl -sx localhost:14001 'localhost:8000/{'x' * 1000}[1-6000]'"
    assert space.sh(flood).stdout == "ok" * 6000
    assert "audit_failed" not in (lab.folder / "gate.log").read_text()


@needs_root
def test_java_is_given_the_roots_of_the_bundle(lab):
    serve(lab, pod(lab), {})
    eventually((store := lab.folder / "truststore.jks").exists)
    command = ["keytool", "-list", "-rfc", "-storepass", "changeit", "-keystore", store]
    listed = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    assert (lab.folder / ".atn-gate/ca.crt").read_text().split()[2] in listed


def test_replicas_make_the_same_certificate(lab, valkey):
    agent, shown = lab.server(), set()
    for _ in range(2):
        gate = lab.agent("b", agent, tls={}, trust=[lab.pin("a", grant=["*"])], **valkey.policy())
        scout = lab.caller(
            "a", "b", trust=[lab.pin("b", ca=str(gate.state / "inbound-b.test.crt"))]
        )
        assert scout.client.get(f"{lab.origin('b')}/data/public/x").text == "ok"
        shown.add((gate.state / "inbound-b.test.crt").read_text())
        gate.stop()
    assert len(shown) == 1
