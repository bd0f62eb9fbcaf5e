"""`cni install`, on folders of the test's. The pod tests show the plugin at work."""

import json
import subprocess

import pytest

from lab import BINARY, cli, eventually

BRIDGE = {"type": "bridge", "bridge": "cni0"}
NETWORK = {"cniVersion": "1.0.0", "name": "pods"}


@pytest.mark.parametrize(
    ("name", "config"),
    [("10-pods.conflist", NETWORK | {"plugins": [BRIDGE]}), ("10-pods.conf", NETWORK | BRIDGE)],
)
def test_the_plugin_stays_in_the_chain_until_its_installer_is_stopped(lab, name, config):
    programs, networks = lab.folder / "b in", lab.folder / "net.d"
    networks.mkdir()
    programs.mkdir()
    (programs / "bridge").touch()
    command = [BINARY, "cni", "install", "--bin-dir", programs, "--conf-dir", networks]
    installer = lab.cleanup.enter_context(subprocess.Popen(command, env={}))
    lab.cleanup.callback(installer.kill)
    chained = networks / "10-pods.conflist"

    def plugins():
        return [plugin["type"] for plugin in json.loads(chained.read_text())["plugins"]]

    assert cli("cni", "ready", "--conf-dir", networks).returncode == 1
    for _ in range(2):
        (draft := networks / "draft").write_text(json.dumps(config))
        draft.chmod(0o600)
        draft.replace(networks / name)
        eventually(lambda: cli("cni", "ready", "--conf-dir", networks).returncode == 0)
        assert plugins() == ["bridge", "atn-gate"]
    (programs / "atn-gate").unlink()
    eventually((programs / "atn-gate").exists)
    installer.terminate()
    assert installer.wait(60) == 0
    assert plugins() == ["bridge"]
    assert chained.stat().st_mode & 0o777 == 0o600

    earlier = {"cniVersion": "1.0.0", "ips": [{"address": "10.1.0.2/24"}]}
    given = json.dumps(NETWORK | {"prevResult": earlier})
    done = subprocess.run(
        programs / "atn-gate", input=given.encode(), env={"CNI_COMMAND": "ADD"}, capture_output=True
    )
    assert (done.returncode, json.loads(done.stdout)) == (0, earlier)


def test_it_keeps_out_of_the_chain_if_the_runtime_would_not_find_it(lab):
    config = lab.write("10-pods.conflist", NETWORK | {"plugins": [BRIDGE]})
    command = [BINARY, "cni", "install", "--bin-dir", lab.folder / "bin", "--conf-dir", lab.folder]
    with subprocess.Popen(command, env={}, stderr=subprocess.PIPE, text=True) as installer:
        said = installer.stderr.readline()
        installer.kill()
    assert "is not the runtime's folder" in said
    assert "atn-gate" not in (lab.folder / config).read_text()
