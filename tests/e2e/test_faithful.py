"""What works directly works through the gate: dying connections, odd servers and odd clients."""

import socket
import ssl
import subprocess
import time

import pytest
from checks import send_raw
from metered import HELLO, Metered

from lab import BINARY, Exchange, Server
from lab.pki import trusting
from lab.wire import Message, RefusedStream, WireServer, speak

OK = Message((b"200",), [(b"content-length", b"2")], b"ok")


def post(size):
    return Message((b"POST", b"/"), [(b"content-length", b"%d" % size)], bytes(size))


def answering_once_a_connection(lab):
    server = WireServer(lab.pki.server_context(), lambda _, number: None if number else OK)
    lab.cleanup.callback(server.listener.close)
    at = f"site.test:{server.port}"
    gate = lab.gate(egress={"allow": [at]})
    return server, gate, lambda version: speak(gate.tunnel(at), trusting(gate.ca), at, version)


def curl(gate, *words):
    command = ["curl", "-sSg", "-x", gate.proxy, "--cacert", gate.ca, *words]
    return subprocess.run(command, capture_output=True, text=True, timeout=60, env={}).stdout


@pytest.mark.parametrize("request_", [Message((b"GET", b"/")), post(30_000)], ids=["GET", "POST"])
def test_what_a_goaway_leaves_unprocessed_is_sent_again(lab, request_):
    server, _, connect = answering_once_a_connection(lab)
    client = connect("2")
    assert [client.send(request_).body for _ in range(4)] == [b"ok"] * 4
    assert [seen.body for seen in server.seen] == [request_.body] * 7


def test_one_too_long_to_keep_is_refused_so_that_the_client_sends_it_again(lab):
    _, _, connect = answering_once_a_connection(lab)
    client = connect("2")
    assert client.send(post(100_000)).body == b"ok"
    with pytest.raises(RefusedStream):
        client.send(post(100_000))
    assert client.send(post(100_000)).body == b"ok"


def test_a_client_sees_a_reused_connection_die_and_tries_again_by_itself(lab):
    server, gate, _ = answering_once_a_connection(lab)
    url = f"https://site.test:{server.port}/"
    assert curl(gate, "--http1.1", *[url] * 4) == "ok" * 4


def test_on_a_new_connection_a_read_is_sent_again_and_a_write_never_is(lab):
    server, _, connect = answering_once_a_connection(lab)
    assert [connect("1.1").send(Message((b"GET", b"/"))).body for _ in range(3)] == [b"ok"] * 3
    before = len(server.seen)
    assert connect("1.1").send(post(1)).start == (b"502",)
    assert len(server.seen) == before + 1


def test_no_session_ticket_crosses_a_clients_first_request(lab):
    """A client that reads in another thread can lose a request that it writes as one arrives."""
    at = f"site.test:{lab.server(tls=True).port}"
    gate = lab.gate(egress={"allow": [at]})
    with trusting(gate.ca).wrap_socket(gate.tunnel(at), server_hostname="site.test") as connection:
        assert send_raw(connection, f"GET / HTTP/1.1\r\nHost: {at}\r\n\r\n") == (200, None, "ok")
        assert (connection.version(), connection.session.has_ticket) == ("TLSv1.3", False)


@pytest.mark.parametrize("version", ["--http1.1", "--http2"])
def test_curl_may_leave_a_query_raw(lab, version):
    site = lab.server(tls=True)
    gate = lab.gate(egress={"allow": [f"GET site.test:{site.port}/search"]})
    url = f"https://site.test:{site.port}/search?q="
    assert curl(gate, version, url + "stars:>100", url + '"two+words"') == "okok"
    assert [seen.path for seen in site.seen] == [
        "/search?q=stars:%3E100",
        "/search?q=%22two+words%22",
    ]


@pytest.mark.parametrize(
    ("spelled", "settled"),
    [
        ("/a%7Eb", "/a~b"),
        ("/caf%c3%a9", "/caf%C3%A9"),
        ("/a[1]", "/a%5B1%5D"),
        ("/100%", None),
        ("/a/..%2Fb", None),
    ],
)
def test_a_path_is_respelled_only_where_a_rule_looks_at_it(lab, spelled, settled):
    site = lab.server()
    whole, judged = (f"{name}.test:{site.port}" for name in ("site", "other"))
    gate = lab.gate(egress={"allow": [whole, judged], "deny": [f"{judged}/private/*"]})
    for at in (whole, judged):
        with gate.connect() as connection:
            status = send_raw(connection, f"GET http://{at}{spelled}?sig=x HTTP/1.1\r\n\r\n")[0]
    assert status == (200 if settled else 400)
    assert [seen.path for seen in site.seen] == [
        f"{path}?sig=x" for path in (spelled, settled) if path
    ]


def test_under_a_budget_no_spelling_hides_a_models_endpoint(lab):
    site = lab.server()
    at = f"site.test:{site.port}"
    gate = lab.gate(egress={"allow": [at], "budget": {"max_tokens": 1}})
    body = '{"model":"m","messages":[]}'
    for path, code in [
        ("/v1/x/..%2Fchat/completions", "malformed"),
        ("/v1/%63hat/completions", "budget_exhausted"),
    ]:
        with gate.connect() as connection:
            request = (
                f"POST http://{at}{path} HTTP/1.1\r\nContent-Length: {len(body)}\r\n\r\n{body}"
            )
            assert send_raw(connection, request)[1] == code
    assert not site.seen


@pytest.mark.parametrize("to_model", [False, True])
def test_a_client_that_half_closes_gets_its_reply(lab, to_model):
    model = Metered(lab)
    model.server.answer = lambda exchange: (time.sleep(0.3), model.provider(exchange))
    gate = model.start().gate if to_model else lab.gate(egress={"allow": [model.at]})
    body = str({"model": "m", "messages": HELLO}).replace("'", '"')
    with gate.connect() as connection:
        head = f"POST {model.base}/v1/chat/completions HTTP/1.1\r\nConnection: close\r\n"
        connection.sendall(f"{head}Content-Length: {len(body)}\r\n\r\n{body}".encode())
        connection.shutdown(socket.SHUT_WR)
        assert b"completion_tokens" in connection.makefile("rb").read()


def self_signed(lab, name, *more):
    cert, key = lab.folder / f"{name}.crt", lab.folder / f"{name}.key"
    words = [
        "req",
        "-x509",
        "-days",
        "2",
        "-nodes",
        "-newkey",
        "rsa:2048",
        "-subj",
        "/CN=site.test",
    ]
    subprocess.run(
        ["openssl", *words, *more, "-keyout", key, "-out", cert], check=True, capture_output=True
    )
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(cert, key)
    return str(cert), lab.server(tls=context)


@pytest.mark.parametrize(
    "more", [[], ["-addext", "subjectAltName=DNS:site.test"]], ids=["CN", "SAN"]
)
def test_a_listed_self_signed_certificate_stands_for_its_own_name_alone(lab, more):
    (listed, site), (_, impostor) = (self_signed(lab, name, *more) for name in "ab")
    good, *bad = [f"site.test:{site.port}", f"other.test:{site.port}", f"site.test:{impostor.port}"]
    gate = lab.gate(tls={"extra_roots": [listed]}, egress={"allow": [good, *bad]})
    for _ in range(2):
        assert gate.client.get(f"https://{good}/").text == "ok"
        for at in bad:
            reply = gate.client.get(f"https://{at}/")
            assert (reply.status_code, "tls.extra_roots" in reply.text) == (502, True)
    assert (len(site.seen), len(impostor.seen)) == (2, 0)


def test_a_server_that_the_gate_cannot_speak_to_comes_with_a_way_out(lab):
    plain = lab.server(lambda exchange: exchange.handler.wfile.write(b"ICY 200 OK\r\n\r\n"))
    context = lab.pki.server_context()
    context.maximum_version = ssl.TLSVersion.TLSv1_2
    context.set_ciphers("ECDHE-ECDSA-AES128-SHA")
    urls = [f"http://site.test:{plain.port}", f"https://site.test:{lab.server(tls=context).port}"]
    gate = lab.gate(egress={"allow": urls})
    for url in urls:
        assert "inspect: false" in gate.client.get(url).json()["detail"]


@pytest.mark.parametrize("dead", [[2], [3, 4, 5, 6, 7]], ids=["silent", "refusing"])
def test_the_live_one_of_a_names_addresses_is_found(lab, wrapper, dead):
    site = Server(Exchange.reply, host="127.0.0.9")
    lab.cleanup.callback(site.close)
    silent = lab.cleanup.enter_context(socket.create_server(("127.0.0.2", site.port), backlog=0))
    # With its queue full, it ignores the next caller.
    lab.cleanup.enter_context(socket.create_connection(silent.getsockname()))
    lines = [f"127.0.0.{last} many.test\n" for last in dead]
    hosts = lab.write("hosts", "".join(lines) + "127.0.0.9 many.test\n")
    at = f"many.test:{site.port}"
    run = [BINARY, "run", "--no-confine", "--allow", at, "--", "curl", "-s", "-m5", f"http://{at}/"]
    mounted = ["unshare", "-rm", "sh", "-c", 'mount --bind "$0" /etc/hosts && exec "$@"', hosts]
    done = subprocess.run(
        [*mounted, *run], env=wrapper.env, capture_output=True, text=True, timeout=60
    )
    assert done.stdout == "ok", done.stderr
