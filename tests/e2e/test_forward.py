"""The forward proxy and the standing scope."""

import socket
import subprocess
from concurrent.futures import ThreadPoolExecutor

import httpx
import pytest
from checks import assert_refused, send_raw

from lab import eventually, free_port
from lab.pki import Pki, trusting


@pytest.mark.parametrize(("scheme", "http2"), [("http", False), ("https", False), ("https", True)])
def test_a_listed_call_passes_unchanged_and_is_logged(lab, scheme, http2):
    site = lab.server(lambda e: e.reply(e.body, 201, {"X-Kept": "1"}), tls=scheme == "https")
    gate = lab.gate(egress={"allow": [f"site.test:{site.port}"]})
    url = f"{scheme}://site.test:{site.port}/a"
    with gate.new_client(http2=http2) as client:
        for _ in range(3):
            reply = client.post(f"{url}?key=hush", content=b"hello", headers={"X-Own": "2"})
            assert (reply.status_code, reply.text, reply.headers["X-Kept"]) == (201, "hello", "1")
        assert client.head(url).status_code == 201
    assert reply.http_version == ("HTTP/2" if http2 else "HTTP/1.1")
    first = site.seen[0]
    assert (first.path, first.headers["X-Own"]) == ("/a?key=hush", "2")
    assert first.headers["Host"] == f"site.test:{site.port}"
    assert site.connections == 1
    assert len(gate.events("decision", verdict="allow", method="POST", url=url)) == 3
    assert "hush" not in gate.log.read_text()


@pytest.mark.parametrize("version", ["--http1.1", "--http2"])
@pytest.mark.parametrize("host", ["site.test", "127.0.0.1"])
def test_curl_works_through_interception(lab, version, host):
    site = lab.server(lambda e: e.reply(e.body[:2]), tls=True)
    gate = lab.gate(egress={"allow": [f"{host}:{site.port}"]})
    command = ["curl", "-sS", version, "-x", gate.proxy, "--noproxy", "", "--cacert", gate.ca]
    upload = ["--data-binary", "@-", "-H", "Expect: 100-continue", "--expect100-timeout", "100"]
    url = f"https://{host}:{site.port}/"
    done = subprocess.run(
        [*command, *upload[: 2 if version == "--http2" else 6], url],
        input=b"ok" * 10**6,
        capture_output=True,
    )
    assert (done.stdout, done.stderr) == (b"ok", b"")


def test_openssl_accepts_an_intercepted_certificate_under_strict_checking(lab):
    gate = lab.gate()
    command = ["openssl", "s_client", "-proxy", gate.proxy[7:], "-connect", "site.test:443"]
    checks = ["-CAfile", gate.ca, "-x509_strict", "-verify_hostname", "site.test"]
    done = subprocess.run([*command, *checks], input=b"", capture_output=True)
    assert b"Verification: OK" in done.stdout


@pytest.mark.parametrize("scheme", ["http", "https"])
@pytest.mark.parametrize(
    ("egress", "code"),
    [
        ({}, "destination_not_listed"),
        ({"allow": ["other.test:PORT", "site.test"]}, "destination_not_listed"),
        ({"allow": ["GET site.test:PORT"]}, "destination_not_listed"),
        ({"allow": ["site.test:PORT/docs/*"]}, "destination_not_listed"),
        ({"allow": ["site.test:PORT"], "deny": ["*.test:PORT"]}, "destination_not_listed"),
        ({"allow": ["site.test:PORT"], "deny": ["127.0.0.0/8:PORT"]}, "destination_not_listed"),
        ({"allow": ["site.test:PORT"], "external_calls": "forbidden"}, "external_calls_forbidden"),
        ({"allow": ["site.test:PORT"], "deny": ["site.test"]}, "destination_not_listed"),
        ({"external_calls": "free"}, "private_address"),
        ({"allow": ["*.test:PORT"]}, "private_address"),
    ],
)
def test_the_standing_scope_refuses_without_dialling(lab, scheme, egress, code):
    site = lab.server(tls=scheme == "https")

    def fill(value):
        return (
            value if isinstance(value, str) else [v.replace("PORT", str(site.port)) for v in value]
        )

    gate = lab.gate(egress={key: fill(value) for key, value in egress.items()})
    assert_refused(
        gate.client.post(f"{scheme}://site.test:{site.port}/x", content=b"x" * 300_000), code
    )
    assert site.connections == 0
    assert gate.events("decision", verdict="refuse", code=code)


def test_free_reaches_a_private_address_that_a_rule_covers(lab):
    site = lab.server()
    gate = lab.gate(egress={"external_calls": "free", "allow": [f"127.0.0.0/8:{site.port}"]})
    assert gate.client.get(f"http://other.test:{site.port}/").text == "ok"


def test_the_gate_never_dials_its_own_listeners(lab):
    proxy, health = free_port(), free_port()
    listen = {"outbound": f"127.0.0.1:{proxy}", "health": f"127.0.0.1:{health}"}
    gate = lab.gate(
        listen=listen, egress={"internal": [f"site.test:{proxy}", f"site.test:{health}"]}
    )
    for port in (proxy, health):
        assert_refused(
            gate.client.get(f"http://site.test:{port}/livez"), "private_address", "itself"
        )


def test_what_was_matched_is_what_is_sent(lab):
    site = lab.server()
    at = f"site.test:{site.port}"
    gate = lab.gate(egress={"allow": [f"{at}/docs/*"], "deny": [f"{at}/docs/secret/*"]})

    def get(target, host=at):
        return send_raw(gate.connect(), f"GET http://{target} HTTP/1.1\r\nHost: {host}\r\n\r\n")[:2]

    for path in ["/docs/../admin", "/docs/%2e%2e/admin", "/docs/secret/x", "/docs//SECRET%2fx"]:
        assert get(at + path) == (403, "destination_not_listed")
    assert get(f"{at}/docs/..%2fadmin") == (400, "malformed")
    assert not site.seen
    assert get(f"SITE.test.:{site.port}/x/../%64ocs/a") == (200, None)
    assert (site.seen[0].path, site.seen[0].headers["Host"]) == ("/docs/a", at)


def test_a_standing_rate_limit_says_when_to_retry(lab):
    site = lab.server()
    gate = lab.gate(egress={"allow": [f"site.test:{site.port}"], "rate_limit": "3/h"})
    replies = [gate.client.get(f"http://site.test:{site.port}/") for _ in range(4)]
    assert_refused(replies[3], "rate_limited", "egress.rate_limit")
    assert 1100 < int(replies[3].headers["Retry-After"]) <= 1200
    assert len(site.seen) == 3


@pytest.mark.parametrize("fault", ["unknown issuer", "wrong name"])
def test_a_server_whose_certificate_fails_gets_no_request(lab, fault):
    other = Pki(lab.folder / "other", ["other.test" if fault == "wrong name" else "site.test"])
    site = lab.server(tls=other.server_context())
    roots = [str(other.ca)] if fault == "wrong name" else []
    gate = lab.gate(tls={"extra_roots": roots}, egress={"allow": [f"site.test:{site.port}"]})
    reply = gate.client.get(f"https://site.test:{site.port}/")
    assert (reply.status_code, reply.json()["code"]) == (502, "upstream_failed")
    assert "certificate" in reply.json()["detail"]
    assert not site.seen


@pytest.mark.parametrize("method", ["GET", "PUT", "DELETE", "POST"])
def test_a_request_that_may_have_arrived_is_not_sent_again(lab, method):
    site = lab.server(lambda e: e.hang_up() if e.path == "/drop" else e.reply())
    gate = lab.gate(egress={"allow": [f"site.test:{site.port}"]})
    assert gate.client.get(f"http://site.test:{site.port}/warm").status_code == 200
    with pytest.raises(httpx.RemoteProtocolError, match="Server disconnected"):
        gate.client.request(method, f"http://site.test:{site.port}/drop")
    assert ([e.path for e in site.seen], site.connections) == (["/warm", "/drop"], 1)


@pytest.mark.parametrize(
    ("sni", "host", "inspect"),
    [
        ("other.test", "site.test", True),
        ("site.test", "other.test", True),
        ("other.test", "site.test", False),
    ],
)
def test_connect_target_sni_and_host_must_agree(lab, sni, host, inspect):
    site = lab.server(tls=True)
    allow = [{"to": f"{name}.test:{site.port}", "inspect": inspect} for name in ("site", "other")]
    gate = lab.gate(egress={"allow": allow})
    inside = trusting(gate.ca).wrap_socket(
        gate.tunnel(f"site.test:{site.port}"), server_hostname=sni
    )
    assert send_raw(inside, f"GET / HTTP/1.1\r\nHost: {host}:{site.port}\r\n\r\n")[:2] == (
        400,
        "malformed",
    )
    assert site.connections == 0


def test_an_opaque_tunnel_shows_the_servers_own_certificate(lab):
    site = lab.server(tls=True)
    at = f"site.test:{site.port}"
    gate = lab.gate(egress={"allow": [{"to": at, "inspect": False}]})
    inside = trusting(lab.pki.ca).wrap_socket(gate.tunnel(at), server_hostname="site.test")
    assert send_raw(inside, f"GET / HTTP/1.1\r\nHost: {at}\r\n\r\n") == (200, None, "ok")


def test_an_internal_server_may_speak_first_and_any_protocol(lab):
    with socket.create_server(("127.0.0.1", 0)) as listener:
        at = f"db.test:{listener.getsockname()[1]}"
        gate = lab.gate(egress={"internal": [at], "external_calls": "forbidden"})
        client, (server, _) = gate.tunnel(at), listener.accept()
        server.sendall(b"220 ready")
        assert client.recv(99) == b"220 ready"
        client.sendall(b"\x00\xff")
        client.shutdown(socket.SHUT_WR)
        assert server.makefile("rb").read() == b"\x00\xff"


def test_plain_http_inside_a_connect_is_judged_too(lab):
    site = lab.server()
    at = f"site.test:{site.port}"
    gate = lab.gate(egress={"allow": [f"GET {at}"]})
    connection = gate.connect()
    # The request follows the CONNECT without waiting for its reply.
    request = (
        f"CONNECT {at} HTTP/1.0\r\n\r\nPUT / HTTP/1.1\r\nHost: {at}\r\nConnection: close\r\n\r\n"
    )
    connection.sendall(request.encode())
    assert b"destination_not_listed" in connection.makefile("rb").read()
    assert not site.seen
    assert send_raw(gate.tunnel(at), f"GET / HTTP/1.1\r\nHost: {at}\r\n\r\n")[0] == 200


def test_gate_headers_and_hop_headers_do_not_cross(lab):
    forged = {"ATN-Denied": "session_required", "Alt-Svc": 'h3=":443"'}
    site = lab.server(lambda e: e.reply(headers=forged))
    gate = lab.gate(egress={"allow": [f"site.test:{site.port}"]})
    sent = {
        "ATN-Peer": "x",
        "ATN_Peer": "x",
        "Proxy-Authorization": "x",
        "X-Hop": "x",
        "X-Original-URL": "/admin",
        "Upgrade": "h2c",
    }
    reply = gate.client.get(
        f"http://site.test:{site.port}/", headers={**sent, "Connection": "X-Hop"}
    )
    assert [name for name in forged if name in reply.headers] == []
    assert [name for name in sent if name in site.seen[0].headers] == []


@pytest.mark.parametrize(
    "request_",
    [
        "\x00\x01 junk\r\n\r\n",
        "GET / HTTP/1.1\r\nHost: AT\r\n\r\n",
        "GET http://AT/ HTTP/1.1\r\nHost: other.test\r\n\r\n",
        "GET http://AT/ HTTP/1.1\r\nHost: AT\r\nHost: AT\r\n\r\n",
        "GET http://user:hush@AT/ HTTP/1.1\r\n\r\n",
        "GET http://AT/ HTTP/1.1\r\nAuthorization: hush\r\nBad Name: x\r\n\r\n",
        "GET ftp://AT/ HTTP/1.1\r\n\r\n",
        "delete http://AT/ HTTP/1.1\r\n\r\n",
        "GET http://AT/ HTTP/1.1\r\nX-HTTP-Method-Override: CONNECT\r\n\r\n",
        "PUT http://AT/ HTTP/1.1\r\nContent-Length: 5\r\nTransfer-Encoding: chunked\r\n\r\n",
        "POST http://AT/ HTTP/1.1\r\nContent-Length: 1\r\nContent-Length: 2\r\n\r\nab",
        "POST http://AT/ HTTP/1.1\r\nTransfer-Encoding: gzip, chunked\r\n\r\n0\r\n\r\n",
        "GET http://AT/ HTTP/1.1\r\nX_HTTP_Method_Override: CONNECT\r\n\r\n",
        "CONNECT site.test:99999 HTTP/1.1\r\n\r\n",
        "CONNECT AT HTTP/1.1\r\nHost: other.test:1\r\n\r\n",
    ],
)
def test_bad_http_gets_a_clear_400(lab, request_):
    site = lab.server()
    at = f"site.test:{site.port}"
    gate = lab.gate(egress={"allow": [at]})
    status, code, body = send_raw(gate.connect(), request_.replace("AT", at))
    assert (status, code, site.connections) == (400, "malformed", 0)
    assert "hush" not in body + gate.log.read_text()


def test_a_broken_chunked_body_never_reaches_the_server_as_whole(lab):
    answered = []
    site = lab.server(answered.append)
    gate = lab.gate(egress={"allow": [f"site.test:{site.port}"]})
    head = f"POST http://site.test:{site.port}/ HTTP/1.1\r\nTransfer-Encoding: chunked\r\n\r\n"
    assert send_raw(gate.connect(), head + "1\r\na\r\nzz\r\n")[:2] == (400, "malformed")
    assert not answered


def test_observe_logs_and_forwards_but_keeps_the_address_guard(lab):
    site = lab.server()
    at = f"site.test:{site.port}"
    gate = lab.gate(
        mode="observe", egress={"allow": [at], "deny": [f"{at}/x"], "rate_limit": "1/h"}
    )
    assert [gate.client.get(f"http://{at}/x").text for _ in range(2)] == ["ok", "ok"]
    assert gate.events("decision", verdict="observe", code="destination_not_listed")
    assert gate.events("observed", code="rate_limited")
    assert_refused(gate.client.get(f"http://other.test:{site.port}/"), "private_address")
    assert len(site.seen) == 2


def test_sigterm_lets_a_request_finish_and_then_exits(lab):
    def answer(exchange):
        gate.process.terminate()
        eventually(lambda: gate.events("draining"))
        exchange.reply()

    site = lab.server(answer)
    gate = lab.gate(egress={"allow": [f"site.test:{site.port}"]})
    assert gate.client.get(f"http://site.test:{site.port}/").text == "ok"
    assert gate.process.wait(20) == 0


def test_a_reply_that_comes_before_the_uploads_end_reaches_a_client_that_reads_last(lab):
    with socket.create_server(("127.0.0.1", 0)) as listener, ThreadPoolExecutor(1) as pool:
        at = f"site.test:{listener.getsockname()[1]}"
        gate = lab.gate(egress={"allow": [at]})
        request = f"POST http://{at}/ HTTP/1.1\r\nContent-Length: {20 << 20}\r\n\r\n"
        reply = pool.submit(send_raw, gate.connect(), request + "x" * (20 << 20))
        server, _ = listener.accept()
        server.recv(999)
        server.sendall(b"HTTP/1.1 401 No\r\nContent-Length: 2\r\n\r\nno")
        server.makefile("rb").read()
        assert reply.result() == (401, None, "no")
