"""The real issuer, and gates that are told what the injector would tell them."""

import itertools
import json
import os
import subprocess

import httpx

from lab import BINARY, eventually
from lab.apiserver import ApiServer
from lab.gate import free_port
from lab.pki import trusting

# Every gate of a cluster serves on one port, so each gets a loopback address of its own.
ADDRESSES = (f"127.15.{os.getpid() % 250}.{n % 250 + 1}" for n in itertools.count())


def origin(account, namespace="lab"):
    return f"https://{account}.{namespace}.svc.cluster.local"


class Cluster:
    def __init__(self, lab, *flags):
        self.lab, self.flags, self.port = lab, flags, free_port()
        self.api = ApiServer(lab.folder / "api")
        lab.cleanup.callback(self.api.close)
        self.root, self.key = lab.folder / "root.crt", lab.folder / "root.key"
        make = "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=root"
        usage = ["-addext", "keyUsage=critical,keyCertSign", "-keyout", self.key, "-out", self.root]
        subprocess.run([*make.split(), *usage], check=True, capture_output=True)
        # As Helm writes it.
        subprocess.run(
            ["openssl", "ec", "-in", self.key, "-out", self.key], check=True, capture_output=True
        )
        self.log, self.pods = lab.folder / "issuer.log", itertools.count()
        self.account = self.api.reviewer(lab.folder / "account")
        self.start()

    def start(self):
        command = [BINARY, "issuer", "--name=localhost", f"--listen=127.0.0.1:{self.port}"]
        command += [f"--root-cert={self.root}", f"--root-key={self.key}", *self.flags]
        with self.log.open("wb") as log:
            command.append(f"--service-account={self.account}")
            self.process = subprocess.Popen(command, stderr=log, env=self.api.env)
        self.lab.cleanup.callback(self.stop)
        eventually(lambda: '"ready"' in self.log.read_text() or self.process.poll() is not None)
        assert self.process.poll() is None, self.log.read_text()

    def stop(self):
        self.process.kill()
        self.process.wait()

    def post(self, path, **body):
        with httpx.Client(verify=trusting(self.root), trust_env=False, timeout=60) as client:
            return client.post(f"https://localhost:{self.port}{path}", json=body)

    def environment(self, account, namespace="lab", ceiling=None):
        """Of a new pod."""
        pod = self.lab.folder / f"pod-{next(self.pods)}"
        (token := pod / "token/token").parent.mkdir(parents=True)
        token.write_text(self.api.token(namespace, account, ["atn-gate"], pod=pod.name))
        issuer = {
            "url": f"https://localhost:{self.port}",
            "root": self.root.read_text(),
            "identity": "--identity" in self.flags,
            "store": any(flag.startswith("--valkey") for flag in self.flags),
            "token_file": str(token),
            "folder": str(pod / "issued"),
        }
        context = {"policy": "policy", "domain": "cluster.local", "issuer": issuer}
        return {
            "ATN_GATE_CLUSTER": json.dumps(context | {"ceiling": ceiling and json.dumps(ceiling)}),
            "ATN_GATE_NAMESPACE": namespace,
            "ATN_GATE_ACCOUNT": account,
        }
