"""Programs that read no variable of the gate's, and others that a cell could be strange to."""

import base64
import os
import pty
import select
import shutil
import socket
import subprocess
import tempfile
from pathlib import Path

import dns.message
import dns.query
import dns.rrset
import httpx
import pytest
from metered import HELLO, Metered

from lab import BINARY, free_port
from lab.browser import QUIET
from lab.proxies import Proxy
from lab.wrapper import AS_NOBODY, python, shell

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
        (["--publish", free, "--allow", f"localhost:{free}"], "cannot go both ways"),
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
    script = f"""mount --bind drop /etc/ssh/ssh_config.d &&
    {AS_NOBODY} ./atn-gate run -- ssh -TG a.test"""
    env = {"PATH": "/usr/sbin:/usr/bin:/sbin:/bin", "HOME": str(folder)}
    done = subprocess.run(
        ["unshare", "-m", *shell(script)], env=env, cwd=folder, capture_output=True, text=True
    )
    assert "port 2222" in done.stdout, done.stderr


FETCH = {
    "certifi": python("import httpx, sys; print(httpx.get(sys.argv[1]).text)"),
    "node": ["node", "-e", "fetch(process.argv[1]).then((r) => r.text()).then(console.log)"],
}


@pytest.mark.parametrize("files", [[], ["--write", "."]])
@pytest.mark.parametrize("client", FETCH)
def test_a_runtime_with_roots_of_its_own_works_as_an_mcp_client_starts_it(
    wrapper, site, client, files
):
    start = "import os, sys; os.execvpe(sys.argv[1], sys.argv[1:], {'PATH': os.environ['PATH']})"
    done = wrapper.run([*site.flags, *files], python(start, *FETCH[client], site.url))
    assert done.stdout == "ok\n", done.stderr


@pytest.mark.parametrize("files", ["", "--write ."])
def test_a_nested_sandbox_works(user, files):
    bwrap = "bwrap --ro-bind / / --dev /dev --proc /proc --unshare-all --bind . $PWD"
    done = user.run(
        f"gate run {files} -- {bwrap} sh -c 'touch made; grep -c atn-gate/ /proc/1/mounts'"
    )
    assert (done.stdout, (user.project / "made").exists()) == ("0\n", True), done.stderr


@pytest.mark.skipif(os.geteuid() != 0, reason="it is about root")
def test_root_works_with_other_users_files(lab, wrapper):
    (lab.folder / "checkout").mkdir(0o700)
    os.chown(lab.folder / "checkout", 24001, 24001)
    script = """set -e; cd checkout; touch f; tar cf t.tar --owner=24002 --group=24002 f
    tar xf t.tar; setpriv --reuid 24002 id -u"""
    done = wrapper.run([], shell(script))
    assert (done.stdout, (lab.folder / "checkout/f").stat().st_uid) == ("24002\n", 24002)


@pytest.mark.parametrize("line", ["", "127.0.1.1 box", "172.17.0.2 box"])
def test_the_commands_own_server_answers_under_each_of_its_names(lab, wrapper, line):
    script = """
    import http.server, socket, subprocess, threading, httpx
    own = http.server.HTTPServer(("", 0), http.server.SimpleHTTPRequestHandler)
    threading.Thread(target=own.serve_forever, daemon=True).start()
    socket.create_server((socket.gethostname(), 0))
    for host in ("box", "app.localhost", "0.0.0.0", "127.0.1.1", "198.19.255.254"):
        url = f"http://{host}:{own.server_port}/"
        print(httpx.get(url).status_code, subprocess.run(["curl", "-sfo/dev/null", url]).returncode)
    """
    hosts = lab.write("hosts", f"127.0.0.1 localhost\n{line}\n")
    setup = f'hostname box && mount --bind {hosts} /etc/hosts && exec "$0" run -- "$@"'
    command = ["unshare", "-Urmu", *shell(setup), BINARY, *python(script)]
    done = subprocess.run(command, env=wrapper.env, capture_output=True, text=True)
    assert done.stdout == "200 0\n" * 5, done.stderr
    assert "0 allowed, 0 refused" in done.stderr


def test_a_name_looks_public_unless_it_is_internal(wrapper):
    script = """
    import ipaddress, socket
    for name in ("site.test", "db.test"):
        print({ipaddress.ip_address(row[4][0]).is_global for row in socket.getaddrinfo(name, 1)})
    """
    done = wrapper.run([*wrapper.policy(), "--internal", "db.test:5432"], python(script))
    assert done.stdout == "{True}\n{False}\n"


@pytest.mark.parametrize("rule", ["*.db.test:27017", "db.test:27017"])
def test_only_an_internal_name_has_its_services_looked_up(lab, wrapper, rule):
    server = lab.cleanup.enter_context(socket.socket(type=socket.SOCK_DGRAM))
    server.bind(("127.0.0.1", 0))
    server.settimeout(30)
    script = """
    import dns.message, dns.query
    for name in ("_mongodb._tcp.site.test", "data.db.test.site.test", "_mongodb._tcp.db.test"):
        reply = dns.query.udp(dns.message.make_query(name, "SRV"), "127.0.0.1")
        print([str(record) for records in reply.answer for record in records])
    """
    flags = wrapper.policy(dns={"servers": [f"127.0.0.1:{server.getsockname()[1]}"]})
    process = wrapper.start([*flags, "--internal", rule], python(script))
    query, _, client = dns.query.receive_udp(server)
    reply, name = dns.message.make_response(query), query.question[0].name
    reply.answer.append(dns.rrset.from_text(name, 30, "IN", "SRV", "0 0 27017 n1.db.test."))
    dns.query.send_udp(server, reply, client)
    assert str(name) == "_mongodb._tcp.db.test."
    assert process.communicate(timeout=60)[0] == "[]\n[]\n['0 0 27017 n1.db.test.']\n"


@pytest.mark.parametrize("scheme", ["https", "socks5", "socks5h", "socks4a"])
def test_any_kind_of_inherited_proxy_becomes_the_gates_own(lab, wrapper, site, scheme):
    proxy = Proxy(lab.pki.server_context() if scheme == "https" else None)
    lab.cleanup.callback(proxy.close)
    plain, pinned = lab.server(), lab.server(tls=True)
    wrapper.env["ALL_PROXY"] = f"{scheme}://someone:pass@127.0.0.1:{proxy.port}"
    hosts = [f"site.test:{server.port}" for server in (site, plain, pinned)]
    flags = wrapper.policy(egress={"allow": [*hosts[:2], {"to": hosts[2], "inspect": False}]})
    done = wrapper.run(flags, ["curl", "-s", site.url, site.url, hosts[1], f"https://{hosts[2]}"])
    assert (done.stdout, set(proxy.targets)) == ("ok" * 4, set(hosts)), done.stderr
    assert (base64.b64encode(b"someone:pass") if scheme == "https" else b"someone") in proxy.heard


@pytest.mark.parametrize("state", [{}, {"state_dir": "shared"}])
def test_runs_at_the_same_time_share_a_policys_budget(lab, wrapper, state):
    model = Metered(lab)
    script = f"""
    import httpx, sys
    print(flush=True); sys.stdin.readline()
    body = {{"model": "m", "messages": {HELLO}, "max_tokens": 20}}
    with httpx.Client(timeout=60) as client:
        while (reply := client.post("{model.base}/v1/chat/completions", json=body)).is_success:
            pass
    print(reply.status_code)
    """
    flags = wrapper.policy(egress={"models": [model.rule], "budget": {"max_tokens": 3000}}, **state)
    runs = [wrapper.start(flags, python(script)) for _ in range(3)]
    assert [run.stdout.readline() for run in runs] == ["\n"] * 3
    for run in runs:
        print(file=run.stdin, flush=True)
    assert [run.communicate(timeout=90)[0] for run in runs] == ["402\n"] * 3
    assert 2700 < model.provider.billed <= 3000
