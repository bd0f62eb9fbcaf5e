import os

import pytest

from lab import Lab
from lab.pki import Pki
from lab.valkey import Valkey
from lab.workstation import Workstation
from lab.wrapper import Wrapper


@pytest.fixture(scope="session")
def pki(tmp_path_factory):
    return Pki(tmp_path_factory.mktemp("pki"))


@pytest.fixture
def lab(tmp_path, pki):
    lab = Lab(tmp_path, pki)
    with lab.cleanup:
        yield lab
        for gate in lab.gates:
            log = gate.log.read_text()
            print(log[-3000:])
            assert "panicked" not in log


@pytest.fixture
def wrapper(lab):
    return Wrapper(lab)


@pytest.fixture
def valkey(lab):
    server = Valkey(lab.folder)
    lab.cleanup.callback(server.stop)
    return server


@pytest.fixture
def user(lab):
    if os.geteuid() != 0:
        pytest.skip("only root can set up another user and a network")
    return Workstation(lab)
