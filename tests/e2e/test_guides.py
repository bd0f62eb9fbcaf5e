"""The guides and the README: each command runs as it is written, and prints what the page shows."""

import re
import shlex
import shutil
import sys
from pathlib import Path

import pytest
from agents_in_pods import first_lines

from cluster import ON_THE_NODE
from lab import cli
from lab.gate import ROOT
from lab.guide import Shell, Step, steps
from lab.helm import helm, load

pytest_plugins = ["cluster.fixtures"]

CODING_AGENT, TWO_AGENTS = "docs/guides/coding-agent.md", "docs/guides/two-agents.md"


def on_the_node(test):
    for mark in ON_THE_NODE:
        test = mark(test)
    return test


@pytest.mark.timeout(300)
def test_wrapping_a_coding_agent(user):
    user.env["ANTHROPIC_API_KEY"] = "sk-ant-api03-made-up-0123456789"
    user.write(".ssh/id_ed25519", "made up")
    user.write(".bashrc", "")
    user.model.command = "curl -sS https://docs.python.org/3/library/json.html"
    shell = Shell(user)
    for step in steps(CODING_AGENT):
        shell.follow(step)
    assert [seen.path for seen in user.server.seen].count("/3/library/json.html") == 1


def test_connecting_two_agents(user):
    [packages] = re.findall(r"pip install (.*)", (ROOT / TWO_AGENTS).read_text())
    assert set(shlex.split(packages)) <= set((ROOT / "tests/requirements.txt").read_text().split())
    user.env["PATH"] = f"{Path(sys.executable).parent}:{user.env['PATH']}"
    shutil.copytree(ROOT / "examples", user.project / "examples")
    shell = Shell(user)
    for step in steps(TWO_AGENTS):
        shell.follow(step)


class Tools:
    """Plays `helm install` and `kubectl`, and prints only what comes from the gate or a pod."""

    def __init__(self, cluster):
        self.cluster = cluster

    def run(self, command):
        match shlex.split(command.replace("\\\n", "")):
            case ["atn-gate", *words]:
                done = cli(*words, cwd=ROOT)
                return done.stdout + done.stderr
            case ["helm", "install", name, chart, "-n", namespace, "--create-namespace", *flags]:
                flags.remove("--wait")
                done = helm("template", name, chart, "-n", namespace, "--skip-tests", *flags)
                assert done.returncode == 0, done.stderr
                self.cluster.apply([{"kind": "Namespace", "metadata": {"name": namespace}}])
                self.cluster.install(load(done.stdout), namespace)
            case ["kubectl", "apply", "-f", file]:
                objects = load(Path(file).read_text())
                self.cluster.apply(objects)
                for item in objects:
                    if item["kind"] == "Deployment":
                        self.cluster.start(item["metadata"]["name"])
            case ["kubectl", "-n", namespace, "rollout", "status", workload]:
                self.pod(namespace, workload)
            case ["kubectl", "-n", namespace, "logs", "-f", workload, "-c", "agent"]:
                return "".join(f"{line}\n" for line in first_lines(self.pod(namespace, workload)))
            case ["kubectl", "-n", namespace, "exec", workload, "-c", container, "--", *words]:
                return self.pod(namespace, workload).exec(container, *words)
            case _:
                pytest.fail(f"nothing here plays: {command}")
        return ""

    def pod(self, namespace, workload):
        [pod] = self.cluster.of(workload.removeprefix("deployment/"))
        assert pod.namespace == namespace
        return pod


@on_the_node
def test_deploying_in_kubernetes(empty_cluster, monkeypatch):
    monkeypatch.chdir(ROOT)
    tools = Tools(empty_cluster)
    for step in steps("docs/guides/kubernetes.md"):
        step.check(tools.run(step.command))


def test_the_readme_shows_a_step_of_the_first_guide_and_the_demos_handshake():
    run, demo = steps("README.md")
    assert run in steps(CODING_AGENT)
    demo.check(cli(*demo.command.removeprefix("atn-gate ").split()).stdout)


@pytest.mark.parametrize(
    "printed", ["", "1 refused; 0 tokens, $0\n", "0 refused; 9 tokens, $1\n", "a\n1 refused\n"]
)
def test_other_output_than_a_page_shows_is_noticed(printed):
    step = Step("true", "1 refused; 20 tokens, $0.5\n")
    step.check("1 refused; 31 tokens, $0.75\n")
    with pytest.raises(AssertionError):
        step.check(printed)


def anchors(page):
    headings = re.findall(r"(?m)^#+ (.*)", page.read_text())
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def test_each_link_in_the_manual_leads_to_a_file_and_a_heading():
    broken = []
    for page in [ROOT / "README.md", *(ROOT / "docs").rglob("*.md")]:
        for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()):
            target = page.parent / path if path else page
            if not target.exists() or (anchor and anchor not in anchors(target)):
                broken.append(f"{page.name}: {path}#{anchor}")
    assert broken == []
