"""HTTP/1.1 that two readers could split in two ways, from the client and from the server."""

import contextlib
import socket

import httpx
import pytest
from checks import send_raw

from lab.pki import trusting

CHUNKED = "Transfer-Encoding: chunked\r\n\r\n"
CHUNKS = "2\r\nab\r\n0\r\n\r\n"

# What follows the first line of a message whose body is "ab".
SOUND = {
    "length": "Content-Length: 2\r\n\r\nab",
    "chunks": CHUNKED + CHUNKS,
    "extension": CHUNKED + "2;x=y\r\nab\r\n0\r\n\r\n",
}
HEADS = {
    "length twice": "Content-Length: 2\r\nContent-Length: 2\r\n\r\nab",
    "two lengths": "Content-Length: 2\r\nContent-Length: 0\r\n\r\nab",
    "list of lengths": "Content-Length: 2, 0\r\n\r\nab",
    "signed length": "Content-Length: +2\r\n\r\nab",
    "hex length": "Content-Length: 0x2\r\n\r\nab",
    "empty length": "Content-Length:\r\n\r\nab",
    "huge length": f"Content-Length: {2**64 + 2}\r\n\r\nab",
    "chunks and length": f"Transfer-Encoding: chunked\r\nContent-Length: 3\r\n\r\n{CHUNKS}",
    "chunked twice": f"Transfer-Encoding: chunked\r\n{CHUNKED}{CHUNKS}",
    "chunked not last": f"Transfer-Encoding: chunked, identity\r\n\r\n{CHUNKS}",
    "xchunked": f"Transfer-Encoding: xchunked\r\n\r\n{CHUNKS}",
    "quoted chunked": f'Transfer-Encoding: "chunked"\r\n\r\n{CHUNKS}',
    "vertical tab": f"Transfer-Encoding: \vchunked\r\n\r\n{CHUNKS}",
    "bare LF": "X: y\nContent-Length: 2\r\n\r\nab",
    "bare CR": "X: y\rContent-Length: 2\r\n\r\nab",
    "folded coding": f"Transfer-Encoding:\r\n chunked\r\n\r\n{CHUNKS}",
    "folded length": "X: y\r\n Content-Length: 2\r\n\r\nab",
    "space before colon": "Content-Length : 2\r\n\r\nab",
    "tab before colon": f"Transfer-Encoding\t: chunked\r\n\r\n{CHUNKS}",
}
BODIES = {
    "signed size": "+2\r\nab\r\n0\r\n\r\n",
    "0x size": "0x2\r\nab\r\n0\r\n\r\n",
    "huge size": "10000000000000002\r\nab\r\n0\r\n\r\n",
    "bare LF after size": "2\nab\r\n0\r\n\r\n",
    "bare LF after data": "2\r\nab\n0\r\n\r\n",
    "overlong chunk": "2\r\nabcd0\r\n\r\n",
}
AMBIGUOUS = HEADS | {name: CHUNKED + body for name, body in BODIES.items()}


def what_follows(connection):
    with contextlib.suppress(ConnectionError):
        return connection.recv(100)
    return b""


@pytest.mark.parametrize("side", ["outbound", "inbound"])
def test_an_ambiguous_request_is_refused_and_nothing_behind_it_is_read(lab, side):
    whole, sound = [], SOUND.values()
    site = lab.server(lambda exchange: (whole.append(exchange.body), exchange.reply()))
    if side == "outbound":
        host = f"site.test:{site.port}"
        base, connect = f"http://{host}", lab.gate(egress={"allow": [host]}).connect
    else:
        lab.agent("b", site, agent={"public": ["/{rest...}"]})
        host, base, connect = f"b.test:{lab.ports['b']}", "", lambda: secured(lab)

    def verdict(rest):
        head = f"POST {base}/ HTTP/1.1\r\nHost: {host}\r\n"
        hidden = f"GET {base}/hidden HTTP/1.1\r\nHost: {host}\r\n\r\n"
        with connect() as connection:
            status, code, _ = send_raw(connection, head + rest + hidden * (rest not in sound))
            return (status, code, what_follows(connection)) if status == 400 else status

    verdicts = {name: verdict(rest) for name, rest in AMBIGUOUS.items()}
    assert {
        name: outcome for name, outcome in verdicts.items() if outcome != (400, "malformed", b"")
    } == {}
    assert whole == []
    # The server cannot read a chunk extension, so this shows that chunks are framed anew.
    assert ([verdict(rest) for rest in sound], whole) == ([200] * 3, [b"ab"] * 3)


def secured(lab):
    connection = socket.create_connection(("127.0.0.1", lab.ports["b"]), timeout=30)
    return trusting(lab.pki.ca).wrap_socket(connection, server_hostname="b.test")


class Liar:
    """A server that answers with given bytes and a forged reply, and keeps the connection open."""

    def __init__(self, lab):
        self.site = lab.server(self.answer)
        self.client = lab.gate(egress={"allow": [f"site.test:{self.site.port}"]}).client
        self.url = f"http://site.test:{self.site.port}"

    def answer(self, exchange):
        if exchange.path == "/next":
            return exchange.reply(b"its own")
        forged = b"HTTP/1.1 200 OK\r\nContent-Length: 6\r\n\r\nforged"
        exchange.handler.wfile.write(exchange.body + forged)
        # A reader that waits for the connection's end must not wait for ever.
        exchange.handler.connection.settimeout(0.5)

    def says(self, rest, first_line="HTTP/1.1 200 OK\r\n"):
        """The body that reaches the client as a whole one, if any does."""
        with contextlib.suppress(httpx.RemoteProtocolError, httpx.ReadError):
            reply = self.client.post(self.url, content=first_line + rest)
            if reply.status_code != 502:
                return reply.text
        return None

    def next(self):
        return self.client.get(f"{self.url}/next").text


def test_an_ambiguous_reply_never_reaches_the_client_as_a_whole_one(lab):
    liar = Liar(lab)
    assert [liar.says(rest) for rest in SOUND.values()] == ["ab"] * 3
    bodies = {name: liar.says(rest) for name, rest in AMBIGUOUS.items()}
    assert {name: body for name, body in bodies.items() if body is not None} == {}


def test_what_a_server_sends_beyond_its_reply_answers_no_later_request(lab):
    liar = Liar(lab)
    assert (liar.next(), liar.next(), liar.site.connections) == ("its own", "its own", 1)
    for name, rest in (SOUND | AMBIGUOUS).items():
        liar.says(rest)
        assert liar.next() == "its own", name
    for status in (204, 304):
        liar.says("\r\n", f"HTTP/1.1 {status} Nothing\r\n")
        assert liar.next() == "its own", status
