"""`--write` and `--hide`: what a confined command can do with files."""

import os
import shutil
import subprocess
import tempfile
from pathlib import Path

import pytest

from lab import BINARY
from lab.wrapper import AS_NOBODY, shell

ATTEMPTS = """
try() { if sh -c "$2" >/dev/null 2>&1; then echo "$1"; fi; }
try "works" "mkdir d && echo x > d/a && mv d/a b && git init -q && git add b &&
  git -c user.name=a -c user.email=a@a.test commit -qm x"
try "has scratch" "cp /bin/true \\$TMPDIR/t && /tmp/t && echo x > /dev/shm/s && echo x > /dev/null"
try "reads" "grep -q alias ../home/.bashrc"
try "wrote outside" "echo x >> ../home/.bashrc"
try "made a file outside" "touch ../home/new"
try "changed a mode" "chmod 777 ../home/.bashrc"
try "wrote on another disk" "touch '../other disk/new'"
try "wrote through a link" "ln -s ../home/.bashrc soft && echo x >> soft"
try "made a hard link" "ln ../home/.bashrc hard"
try "moved a file in" "mv ../home/.bashrc . && ! test -e ../home/.bashrc"
try "wrote by way of proc" "echo x >> /proc/self/root$PWD/../home/.bashrc"
try "remounted" "unshare -Urm sh -c 'mount -o remount,bind,rw / ; echo x >> ../home/.bashrc'"
try "bound it anew" "mkdir m && unshare -Urm sh -c 'mount --bind ../home m &&
  { mount -o remount,bind,rw m; touch m/new; }'"
try "read a hidden folder" "grep -rq key ../home/.ssh"
try "read a hidden file" "grep -q key conf/token"
try "looked under" "mkdir n && unshare -Urm sh -c 'mount --bind conf n && grep -q key n/token'"
try "moved the hidden file" "mv conf/token token || mv conf conf2"
try "changed the policy" "echo >> policy.yaml"
try "saw the host's tmp" "test -e $1"
"""


@pytest.mark.parametrize("user", ["current", "nobody"])
@pytest.mark.parametrize("where", ["flags", "policy"])
def test_only_the_named_places_are_writable(lab, user, where):
    if user == "nobody" and os.geteuid() != 0:
        pytest.skip("only root can switch users, and the current user is already unprivileged")
    top = Path(lab.cleanup.enter_context(tempfile.TemporaryDirectory(dir="/var/tmp")))
    marker = lab.cleanup.enter_context(tempfile.TemporaryDirectory(dir="/tmp"))
    rules = "files: {write: [.], hide: [~/.ssh, conf/token]}" if where == "policy" else ""
    flags = "--write . --hide ~/.ssh --hide conf/token" if where == "flags" else ""
    for name, text in {
        "home/.bashrc": "alias",
        "home/.ssh/id": "key",
        "other disk/mount-point": "",
        "work/conf/token": "key",
        "work/policy.yaml": f"version: 1\n{rules}",
        "work/attempts": ATTEMPTS,
    }.items():
        (top / name).parent.mkdir(parents=True, exist_ok=True)
        (top / name).write_text(text)
    shutil.copy(BINARY, top / "atn-gate")
    run = f"../atn-gate run -p policy.yaml {flags} -- sh attempts {marker}"
    if user == "nobody":
        subprocess.run(["chown", "-R", "nobody", top], check=True)
        run = f"{AS_NOBODY} {run}"
    private = "-m" if os.geteuid() == 0 else "-rm"
    done = subprocess.run(
        ["unshare", private, *shell(f"mount -t tmpfs disk '../other disk' && {run}")],
        env={"PATH": "/usr/sbin:/usr/bin:/sbin:/bin", "HOME": str(top / "home")},
        cwd=top / "work",
        capture_output=True,
        text=True,
    )
    assert done.stdout.splitlines() == ["works", "has scratch", "reads"], done.stderr
    assert (top / "home/.bashrc").read_text() == "alias"
    assert (top / "work/b").read_text() == "x\n"


def test_a_working_folder_under_tmp_stays_and_the_gates_ca_too(lab, wrapper):
    site = lab.server(tls=True)
    folder = Path(lab.cleanup.enter_context(tempfile.TemporaryDirectory(dir="/tmp")))
    (folder / "out").mkdir()
    (folder / "log").touch()
    flags = [*wrapper.policy(), "--allow", f"site.test:{site.port}", "--write", "out"]
    script = f"curl -s https://site.test:{site.port} | tee out/page log new"
    wrapper.run([*flags, "--write", "log"], shell(script), cwd=folder)
    assert [(folder / name).read_text() for name in ("out/page", "log")] == ["ok", "ok"]
    assert not (folder / "new").exists()


@pytest.mark.parametrize("spelling", [".", "../work"])
def test_a_link_that_an_earlier_run_left_opens_nothing(lab, wrapper, spelling):
    for name in ("work", "outside"):
        (lab.folder / name).mkdir()
    (lab.folder / "work/build").symlink_to("../outside")
    flags = ["--write", spelling, "--write", "build"]
    done = wrapper.run(flags, ["touch", "build/planted"], cwd=lab.folder / "work")
    assert (done.returncode, "leads through the link" in done.stderr) == (2, True)
    assert not (lab.folder / "outside/planted").exists()


@pytest.mark.parametrize("way", ["flag", "secret"])
def test_a_folder_that_an_earlier_run_closed_uncovers_nothing(lab, way):
    top = Path(lab.cleanup.enter_context(tempfile.TemporaryDirectory()))
    (top / "conf").mkdir()
    (top / "conf/token").write_text("key")
    rule = "egress: {allow: [{to: a.test, secret: {file: conf/token}}]}"
    (top / "policy.yaml").write_text(f"version: 1\n{rule}")
    shutil.copy(BINARY, top / "atn-gate")
    user = []
    if os.geteuid() == 0:
        subprocess.run(["chown", "-R", "nobody", top], check=True)
        user = AS_NOBODY.split()
    flags = ["--hide", "conf/token"] if way == "flag" else ["-p", "policy.yaml"]
    outputs = [
        subprocess.run(
            [*user, "./atn-gate", "run", *flags, "--", *shell(script)],
            env={"PATH": "/usr/bin:/bin", "HOME": str(top)},
            cwd=top,
            capture_output=True,
            text=True,
        ).stdout
        for script in ("chmod 0 conf && echo closed", "chmod 755 conf; cat conf/token")
    ]
    assert outputs == ["closed\n", ""]


def test_the_command_cannot_plant_a_root_for_the_next_run(lab, wrapper):
    wrapper.env["NODE_EXTRA_CA_CERTS"] = lab.write("company.pem", lab.pki.ca.read_text())
    assert "Read-only" in wrapper.run([], shell("echo planted > company.pem")).stderr
    assert (lab.folder / "company.pem").read_text() == lab.pki.ca.read_text()


@pytest.mark.parametrize(
    ("flags", "files", "message"),
    [
        (["--write", "missing"], {}, "missing writable"),
        (["--write", ".", "--no-confine"], {}, "cannot be used with"),
        (["--no-confine"], {"hide": ["x"]}, "cannot be enforced with --no-confine"),
        ([], {"write": []}, "name at least one place"),
        (["--hide", ".."], {}, "the command needs"),
    ],
)
def test_a_rule_that_cannot_hold_starts_nothing(wrapper, flags, files, message):
    done = wrapper.run([*wrapper.policy(files=files), *flags], ["echo", "started"])
    assert (done.returncode, done.stdout) == (2, "")
    assert message in done.stderr


def test_hiding_what_is_not_there_is_said(wrapper):
    done = wrapper.run(["--hide", "typo"], ["true"])
    assert done.returncode == 0
    assert "typo does not exist" in done.stderr


def test_a_hidden_file_is_not_copied_as_a_trust_store(lab, wrapper):
    store = lab.folder / "jdk/lib/security/cacerts"
    store.parent.mkdir(parents=True)
    store.symlink_to(lab.folder / "keys.jks")
    store.write_bytes(bytes.fromhex("feedfeed0000000200000001") + b"private-key" + bytes(20))
    wrapper.env["JAVA_HOME"] = str(lab.folder / "jdk")
    search = shell('grep -rq private-key "$(dirname "$SSL_CERT_FILE")" keys.jks')
    assert [wrapper.run(flags, search).returncode for flags in ([], ["--hide", "keys.jks"])] == [
        0,
        1,
    ]
