"""Programs that read no variable of the gate's, and others that a cell could be strange to."""

import os
import pty
import select
import shutil
import socket
import subprocess
import tempfile
from pathlib import Path

import httpx
import pytest

from lab import BINARY, free_port
from lab.browser import QUIET
from lab.wrapper import python, shell

JAVA = """class Get { public static void main(String[] urls) throws Exception {
    System.out.write(new java.net.URL(urls[0]).openStream().readAllBytes());
    System.out.flush();
} }"""

# The cell has no way out, so Chromium may look names up.
CHROMIUM = [os.environ.get("CHROMIUM", "chromium"), "--headless", "--no-sandbox", *QUIET[:-1]]


@pytest.fixture
def site(lab, wrapper):
    site = lab.server(tls=True)
    site.url = f"https://site.test:{site.port}/"
    site.flags = [*wrapper.policy(), "--allow", f"site.test:{site.port}"]
    return site


@pytest.mark.parametrize("files", [[], ["--write", "."]])
@pytest.mark.parametrize(
    "client",
    [["curl", "-s"], ["wget", "-qO-"], ["java", "Get.java"], [*CHROMIUM, "--dump-dom"]],
    ids=["curl", "wget", "java", "chromium"],
)
def test_a_child_with_an_empty_environment_trusts_the_gate(lab, wrapper, site, client, files):
    lab.write("Get.java", JAVA)
    bare = ["env", "-i", f"HOME={lab.folder}", f"PATH={wrapper.env['PATH']}"]
    done = wrapper.run([*site.flags, *files], [*bare, *client, site.url])
    assert done.stdout == "ok" or ">ok<" in done.stdout, done.stderr
    assert site.seen[0].path == "/"
    assert not list(lab.folder.glob(".pki/nssdb/*")), "the user's own store is untouched"


def test_a_database_that_chromium_made_gets_the_ca_in_a_copy(lab, wrapper, site):
    command = [*CHROMIUM, "--dump-dom"]
    direct = [*command, QUIET[-1], f"https://127.0.0.1:{site.port}/"]
    subprocess.run(direct, env=wrapper.env, capture_output=True, check=False)
    [database] = lab.folder.glob("**/nssdb/cert9.db")
    before = database.read_bytes()
    assert ">ok<" in wrapper.run(site.flags, [*command, site.url]).stdout
    assert database.read_bytes() == before


@pytest.mark.parametrize("kind", ["JKS", "PKCS12"])
def test_the_store_of_a_java_of_ones_own_keeps_its_roots(lab, wrapper, kind):
    store = lab.folder / "jdk/lib/security/cacerts"
    store.parent.mkdir(parents=True)
    keytool = ["keytool", "-keystore", str(store), "-storepass", "changeit"]
    add = ["-importcert", "-noprompt", "-storetype", kind, "-file", lab.pki.ca]
    subprocess.run([*keytool, *add], check=True, capture_output=True)
    wrapper.env["JAVA_HOME"] = str(lab.folder / "jdk")
    assert wrapper.run([], [*keytool, "-list"]).stdout.count("trustedCertEntry") == 2


@pytest.mark.parametrize("name", ["NODE_EXTRA_CA_CERTS", "REQUESTS_CA_BUNDLE", "GIT_SSL_CAINFO"])
def test_a_company_ca_that_a_variable_names_stays_trusted(wrapper, site, name):
    ca = wrapper.env.pop("SSL_CERT_FILE")
    assert wrapper.run(site.flags, ["curl", "-sf", site.url]).stdout == ""
    wrapper.env[name] = ca
    assert wrapper.run(site.flags, ["curl", "-sf", site.url]).stdout == "ok"


def test_a_client_with_roots_of_its_own_is_reported_with_a_way_out(lab, wrapper, site):
    command = ["curl", "--cacert", str(lab.pki.ca), "--capath", str(lab.folder), site.url]
    assert "give it $SSL_CERT_FILE, or" in wrapper.run(site.flags, command).stderr
    assert site.connections == 0


@pytest.mark.parametrize("address", ["127.0.0.1", "::1"])
def test_the_host_reaches_a_published_port_and_no_other(wrapper, address):
    script = """
    import socket, sys
    address, *ports = sys.argv[1:]
    family = socket.AF_INET6 if ":" in address else socket.AF_INET
    servers = [socket.create_server((address, int(port)), family=family) for port in ports]
    print(flush=True)
    client, _ = servers[0].accept()
    client.recv(4096)
    client.sendall(b"HTTP/1.0 200 OK\\r\\nContent-Length: 2\\r\\n\\r\\nhi")
    sys.stdin.read()
    """
    published, other = free_port(), free_port()
    process = wrapper.start(
        ["--publish", str(published)], python(script, address, published, other)
    )
    process.stdout.readline()
    assert httpx.get(f"http://127.0.0.1:{published}/", trust_env=False).text == "hi"
    with pytest.raises(ConnectionRefusedError):
        socket.create_connection(("127.0.0.1", other))


def test_a_port_that_cannot_be_published_starts_nothing(lab, wrapper):
    taken, free = str(lab.server().port), str(free_port())
    for flags, message in [
        (["--publish", taken], "cannot listen there"),
        (["--publish", free, "--allow", f"localhost:{free}"], "a rule already leads"),
    ]:
        done = wrapper.run(flags, ["echo", "started"])
        assert (done.returncode, done.stdout, message in done.stderr) == (2, "", True)


def test_a_program_that_suspends_itself_gives_the_shell_its_terminal_back(lab, wrapper):
    lab.write("app", 'kill -STOP $$; echo "re""sumed"')
    near, far = pty.openpty()
    bash = ["setsid", "--ctty", "--wait", "bash", "--norc", "-i"]
    streams = dict.fromkeys(("stdin", "stdout", "stderr"), far)
    process = subprocess.Popen(bash, env=wrapper.env, cwd=lab.folder, **streams)
    lab.cleanup.callback(process.kill)
    screen = b""
    for typed, awaited in [(f"{BINARY} run -- sh app", b"Stopped"), ("fg", b"0 refused")]:
        os.write(near, typed.encode() + b"\n")
        while awaited not in screen:
            assert select.select([near], [], [], 30)[0], screen
            screen += os.read(near, 1000)
    assert b"resumed" in screen


@pytest.mark.skipif(os.geteuid() != 0, reason="only root can make a system's files")
def test_ssh_starts_for_an_ordinary_user_whose_system_has_a_drop_in(lab):
    folder = Path(lab.cleanup.enter_context(tempfile.TemporaryDirectory()))
    (folder / "drop").mkdir()
    (folder / "drop/20-system.conf").write_text("Port 2222")
    shutil.copy(BINARY, folder / "atn-gate")
    shutil.chown(folder, "nobody")
    # With -G it prints its settings, and connects to nothing.
    script = """mount --bind drop /etc/ssh/ssh_config.d &&
    setpriv --reuid 65534 --regid 65534 --clear-groups ./atn-gate run -- ssh -TG a.test"""
    env = {"PATH": "/usr/sbin:/usr/bin:/sbin:/bin", "HOME": str(folder)}
    done = subprocess.run(
        ["unshare", "-m", *shell(script)], env=env, cwd=folder, capture_output=True, text=True
    )
    assert "port 2222" in done.stdout, done.stderr
