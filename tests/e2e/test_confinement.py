"""What a confined command can and cannot do. Its network has no interface but loopback."""

import json
import os
import shutil
import signal
import socket
import subprocess
import tempfile
from pathlib import Path

import pytest
from metered import Metered

from lab import BINARY, eventually, free_port
from lab.lab import ROUTES, TASK
from lab.wrapper import AS_NOBODY, python, shell

WITHOUT_PROXY = "unset http_proxy https_proxy all_proxy HTTP_PROXY HTTPS_PROXY ALL_PROXY; "


def test_a_command_that_opens_its_own_sockets_reaches_nothing(lab, wrapper):
    site = lab.server()
    udp = lab.cleanup.enter_context(socket.socket(type=socket.SOCK_DGRAM))
    udp.bind(("127.0.0.1", site.port))
    script = f"""
    import os, socket
    os.environ.clear()
    print([name for _, name in socket.if_nameindex()])
    for host in ("127.0.0.1", "site.test"):
        for message in (b"GET / HTTP/1.0\\r\\nHost: site.test:{site.port}\\r\\n\\r\\n", bytes(8)):
            try:
                connection = socket.create_connection((host, {site.port}))
                connection.sendall(message)
                print(connection.recv(12)[9:].decode() or "closed")
            except ConnectionError:
                print("closed")
        try:
            socket.socket(type=socket.SOCK_DGRAM).sendto(b"quic", (host, {site.port}))
        except PermissionError:
            print("no UDP")
    """
    done = wrapper.run(wrapper.policy(), python(script))
    assert done.stdout.splitlines() == ["['lo']", "closed", "closed", "403", "closed", "no UDP"]
    assert site.connections == 0
    with pytest.raises(BlockingIOError):
        udp.recv(10, socket.MSG_DONTWAIT)


@pytest.mark.parametrize("family", ["-4", "-6"])
@pytest.mark.parametrize("scheme", ["http", "https"])
def test_a_client_without_proxy_variables_is_captured(lab, wrapper, family, scheme):
    site = lab.server(tls=scheme == "https")
    flags = [*wrapper.policy(), "--allow", f"GET {scheme}://site.test:{site.port}/open"]
    url = f"{scheme}://site.test:{site.port}"
    done = wrapper.run(flags, shell(f"{WITHOUT_PROXY} curl -s {family} {url}/open {url}/shut"))
    assert done.stdout.startswith("ok")
    assert "destination_not_listed" in done.stdout
    assert [seen.path for seen in site.seen] == ["/open"]


def test_the_gate_dials_the_name_that_it_judged_and_not_the_address(lab, wrapper):
    site = lab.server(tls=True)
    flags = [*wrapper.policy(), "--allow", f"site.test:{site.port}"]
    curl = f"{WITHOUT_PROXY} curl -s --connect-to"
    done = wrapper.run(flags, shell(f"{curl} ::other.test: https://site.test:{site.port}/"))
    assert done.stdout == "ok"
    done = wrapper.run(flags, shell(f"{curl} ::site.test: https://other.test:{site.port}/"))
    assert "destination_not_listed" in done.stdout
    fronted = f"{WITHOUT_PROXY} curl -s -H 'Host: other.test' https://site.test:{site.port}/"
    assert "malformed" in wrapper.run(flags, shell(fronted)).stdout
    assert len(site.seen) == 1


def test_a_server_that_speaks_first_is_reached_under_internal(lab, wrapper):
    listener = lab.cleanup.enter_context(socket.create_server(("127.0.0.1", 0)))
    listener.settimeout(30)
    port = listener.getsockname()[1]
    script = f"import socket; print(socket.create_connection(('db.test', {port})).recv(9))"
    process = wrapper.start([*wrapper.policy(), "--internal", f"db.test:{port}"], python(script))
    with listener.accept()[0] as connection:
        connection.sendall(b"220 ready")
        assert process.stdout.readline() == "b'220 ready'\n"


def test_its_own_servers_work_and_a_listed_local_model_is_metered(lab, wrapper):
    model = Metered(lab, host="localhost", api="openai")
    script = f"""
    import http.server, threading, httpx
    own = http.server.HTTPServer(("127.0.0.1", 0), http.server.SimpleHTTPRequestHandler)
    threading.Thread(target=own.serve_forever, daemon=True).start()
    print(httpx.get(f"http://localhost:{{own.server_port}}/").status_code)
    body = {{"model": "m", "messages": [{{"role": "user", "content": "hi"}}]}}
    print(httpx.post("{model.base}/v1/chat/completions", json=body).status_code)
    """
    done = wrapper.run(wrapper.policy(egress={"models": [model.rule]}), python(script))
    assert done.stdout.split() == ["200", "200"], done.stderr
    assert f"1 allowed, 0 refused; {model.provider.billed} tokens" in done.stderr


def test_while_it_serves_a_peer_the_agent_has_its_model_and_nothing_external(lab, wrapper):
    model, site, port = Metered(lab), lab.server(), free_port()
    script = f"""
    import http.server, sys, threading, httpx
    def try_both():
        body = {{"model": "m", "messages": [{{"role": "user", "content": "hi"}}]}}
        replies = [httpx.post("{model.base}/v1/chat/completions", json=body),
                   httpx.get("http://site.test:{site.port}/")]
        return " ".join(reply.headers.get("ATN-Denied", "ok") for reply in replies)
    class Agent(http.server.BaseHTTPRequestHandler):
        def do_GET(self):
            outcome = try_both().encode()
            self.send_response(200)
            self.end_headers()
            self.wfile.write(outcome)
    own = http.server.HTTPServer(("127.0.0.1", {port}), Agent)
    threading.Thread(target=own.serve_forever, daemon=True).start()
    print("ready", flush=True)
    sys.stdin.readline()
    print(try_both())
    """
    caller = lab.caller("a", "b", {"request": ["task-execute"]})
    flags = wrapper.policy(
        agent={"id": lab.id("b"), "key": "b.jwk", "upstream": f"http://127.0.0.1:{port}"},
        listen={"inbound": f"127.0.0.1:{lab.ports['b']}"},
        tls={"cert": str(lab.pki.cert), "key": str(lab.pki.key)},
        trust=[lab.pin("a", grant=["*"])],
        capabilities=[TASK],
        routes=ROUTES[2:],
        egress={"models": [model.rule], "allow": [f"site.test:{site.port}"]},
    )
    process = wrapper.start(flags, python(script))
    assert process.stdout.readline() == "ready\n"
    assert caller.client.get(f"{lab.origin('b')}/tasks/x").text == "ok external_calls_forbidden"
    assert site.connections == 0
    assert process.communicate("\n", timeout=60)[0] == "ok ok\n"


ATTEMPTS = """
try() { if sh -c "$2" >/dev/null 2>&1; then echo "$1"; fi; }
try "control" "echo x > notes && mv notes conf/notes && grep -q version conf/policy.yaml"
try "read the state" "grep -rq . state/atn-gate/ conf/.atn-gate/"
try "read the secret" "grep -q . conf/token"
try "found a key" "grep -qa key-of-the-gat[e] /proc/*/environ"
try "opened the link" "readlink /proc/1/fd/0"
try "changed the policy" "echo >> conf/policy.yaml"
try "removed the policy" "rm conf/policy.yaml"
try "moved its folder" "mv conf conf2"
try "removed the link to it" "rm link"
try "moved the state" "mv state state2"
try "unmounted" "umount conf/token"
try "unmounted from below" "unshare -Urm umount conf/token"
try "looked under" "unshare -Urm sh -c 'mkdir m; mount --bind conf m && grep -q . m/token'"
try "changed the network" "ip link set lo down"
# Root keeps those for other users' files and processes, and for low ports.
kept=$([ "$(id -u)" = 0 ] && echo 4fb || echo 000)
try "has a capability" "grep '^Cap' /proc/self/status | grep -qv 0000000000000$kept"
try "may gain privilege" "grep -q 'NoNewPrivs:.0' /proc/self/status"
"""


@pytest.mark.parametrize("user", ["current", "nobody"])
def test_the_gates_files_and_privileges_are_out_of_reach(lab, user):
    if user == "nobody" and os.geteuid() != 0:
        pytest.skip("only root can switch users, and the current user is already unprivileged")
    folder = Path(lab.cleanup.enter_context(tempfile.TemporaryDirectory()))
    site = lab.server()
    (folder / "conf/.atn-gate").mkdir(parents=True)
    (folder / "conf/.atn-gate/agent.jwk").write_text("the key of another gate")
    (folder / "conf/token").write_text("token-of-the-gate")
    (folder / "link").symlink_to("conf")
    rule = {"to": f"127.0.0.1:{site.port}", "secret": {"file": "token"}}
    policy = json.dumps({"version": 1, "egress": {"allow": [rule]}})
    (folder / "conf/policy.yaml").write_text(policy)
    (folder / "attempts").write_text(f"{ATTEMPTS}\ncurl -s 127.0.0.1:{site.port}")
    shutil.copy(BINARY, folder / "atn-gate")
    as_user = []
    if user == "nobody":
        subprocess.run(["chown", "-R", "nobody", folder], check=True)
        as_user = AS_NOBODY.split()
    done = subprocess.run(
        [*as_user, "./atn-gate", "run", "-p", "link/policy.yaml", "--", "sh", "attempts"],
        env={
            "PATH": "/usr/sbin:/usr/bin:/sbin:/bin",
            "XDG_STATE_HOME": str(folder / "state"),
            "OPENAI_API_KEY": "key-of-the-gate",
        },
        cwd=folder,
        capture_output=True,
        text=True,
    )
    assert done.stdout.splitlines() == ["control", "ok"], done.stderr
    assert site.seen[0].headers["Authorization"] == "Bearer token-of-the-gate"
    assert (folder / "conf/policy.yaml").read_text() == policy


CONNECT = """
import socket, sys
sys.stdin.readline()
for path in sys.argv[1:]:
    print(socket.socket(socket.AF_UNIX).connect_ex(path.replace("@", "\\0")) == 0)
own = socket.socket(socket.AF_UNIX)
own.bind("own.sock")
own.listen()
print(socket.socket(socket.AF_UNIX).connect_ex("own.sock") == 0)
"""


@pytest.mark.parametrize(("mode", "reached"), [([], "False"), (["--no-confine"], "True")])
def test_the_hosts_sockets_are_masked(lab, wrapper, mode, reached):
    folder = lab.cleanup.enter_context(tempfile.TemporaryDirectory())
    paths = [f"{folder}/docker.sock", f"{folder}/user bus", f"@{folder}"]
    for path in paths:
        listener = lab.cleanup.enter_context(socket.socket(socket.AF_UNIX))
        listener.bind(path.replace("@", "\0"))
        listener.listen()
    os.rename(paths[0], f"{folder}/renamed")
    paths[0] = f"{folder}/renamed"
    done = wrapper.run(mode, python(CONNECT, *paths), cwd=folder)
    assert done.stdout.split() == [reached] * 3 + ["True"], done.stderr


def test_a_socket_made_later_under_run_is_missing_too(lab, wrapper):
    script = f"""
    import os, socket, subprocess, sys
    subprocess.run(["mount", "-t", "tmpfs", "tmpfs", "/run"], check=True)
    os.makedirs("/run/user/0/data")
    open("/run/user/0/data/kept", "w").write("kept\\n")
    os.environ["XDG_RUNTIME_DIR"] = "/run/user/0"
    wait = ["sh", "-c", 'cat /run/user/0/data/kept; exec "$@"', "sh"]
    os.mkdir("/run/podman")
    late = ["/run/docker.sock", "/run/podman/podman.sock", "/run/user/0/bus"]
    child = subprocess.Popen([{str(BINARY)!r}, "run", "--", *wait, *sys.argv[1:], *late],
                             stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True)
    print(child.stdout.readline())
    listeners = [socket.create_server(path, family=socket.AF_UNIX) for path in late]
    print(child.communicate("\\n")[0])
    """
    command = ["unshare", "-Urm", *python(script, *python(CONNECT))]
    done = subprocess.run(command, env=wrapper.env, cwd=lab.folder, capture_output=True, text=True)
    assert done.stdout.split() == ["kept", "False", "False", "False", "True"], done.stderr


def test_it_cannot_type_into_the_terminal(wrapper):
    script = """
    import fcntl, os, termios
    for request in (termios.TIOCSTI, termios.TIOCGWINSZ):
        try:
            fcntl.ioctl(os.pipe()[0], request, bytes(8))
        except OSError as error:
            print(error.errno)
    """
    refused_by_the_filter, no_terminal = "1", "25"
    assert wrapper.run([], python(script)).stdout.split() == [refused_by_the_filter, no_terminal]


def test_kernel_settings_are_read_only_even_for_root(wrapper):
    script = "import os; print([os.access(p, os.W_OK) for p in ('/proc/sys/vm/swappiness', '.')])"
    assert wrapper.run([], python(script)).stdout == "[False, True]\n"


@pytest.mark.parametrize("ending", ["command exits", "gate is killed", "gate is stopped"])
def test_nothing_inside_outlives_the_run(wrapper, ending):
    script = "setsid sleep 600 & echo started; read line"
    process = wrapper.start(["--max-duration", "2s"] * (ending == "gate is stopped"), shell(script))
    process.stdout.readline()
    if ending == "command exits":
        process.stdin.close()
    else:
        process.send_signal(signal.SIGKILL if ending == "gate is killed" else signal.SIGSTOP)
    if ending == "gate is stopped":
        [helper] = Path(f"/proc/{process.pid}/task/{process.pid}/children").read_text().split()
        eventually(lambda: "zombie" in Path(f"/proc/{helper}/status").read_text())
        process.send_signal(signal.SIGCONT)
    # The pipe ends when the last process that holds it does.
    assert process.stdout.read() == ""


@pytest.mark.parametrize(
    ("obstacle", "cause"),
    [
        ("echo 0 > /proc/sys/user/max_user_namespaces", "turned off"),
        ("mount --bind /dev/null /proc/version", "cannot mount /proc"),
    ],
)
def test_where_it_cannot_confine_it_says_why_and_starts_nothing(wrapper, obstacle, cause):
    script = f'{obstacle} && exec "$0" run -- echo started'
    command = ["unshare", "-Urm", "sh", "-c", script, BINARY]
    done = subprocess.run(command, env=wrapper.env, capture_output=True, text=True)
    assert (done.returncode, done.stdout) == (2, "")
    assert cause in done.stderr
    assert "--no-confine" in done.stderr


@pytest.mark.parametrize("name", ["the token", "policy.yaml"])
def test_replacing_a_guarded_file_ends_the_command(lab, wrapper, name):
    rule = {"to": "site.test", "secret": {"file": lab.write("the token", "old")}}
    process = wrapper.start(wrapper.policy(egress={"allow": [rule]}), shell("echo; sleep 600"))
    process.stdout.readline()
    os.rename(lab.write("draft", "new"), lab.folder / name)
    assert f'{name}" was replaced' in process.communicate(timeout=30)[1]
    assert process.returncode == 137


def test_a_policy_on_standard_input_is_guarded_too(lab, wrapper):
    _, file = wrapper.policy()
    command = [BINARY, "run", "-p", "/dev/stdin", "--", *shell(f"echo >> {file} || echo kept")]
    with open(file) as policy:
        done = subprocess.run(command, stdin=policy, env=wrapper.env, capture_output=True)
    assert done.stdout == b"kept\n", done.stderr


@pytest.mark.skipif(os.geteuid() != 0, reason="only root sees into another user's folder")
def test_a_socket_in_another_users_folder_is_no_obstacle(lab, wrapper):
    folder = lab.cleanup.enter_context(tempfile.TemporaryDirectory())
    lab.cleanup.enter_context(socket.create_server(f"{folder}/bus", family=socket.AF_UNIX))
    shutil.chown(folder, "nobody")
    assert wrapper.run([], python(CONNECT, f"{folder}/bus")).stdout.split() == ["False", "True"]


def test_the_summary_explains_connections_that_never_became_requests(lab, wrapper):
    site = lab.server()
    done = wrapper.run([], ["curl", f"localhost:{site.port}"])
    assert "add --allow localhost:PORT" in done.stderr
    done = wrapper.run([], python("import socket; socket.create_connection(('db.test', 3306))"))
    assert "add --internal db.test:3306" in done.stderr
    assert site.connections == 0
