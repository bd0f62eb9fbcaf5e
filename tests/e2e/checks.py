"""Assertions and set-ups that several test files share."""

import datetime
import http.client
import queue
import time

import httpx
import pytest

from peer.initiator import Initiator, Rejected
from peer.party import Party
from peer.responder import Responder

STATUS = {
    "malformed": 400,
    "session_required": 401,
    "budget_exhausted": 402,
    "request_too_large": 413,
    "rate_limited": 429,
    "handshake_failed": 502,
    "response_too_large": 502,
    "store_unavailable": 503,
}


def assert_refused(reply, code, mentioning=""):
    assert (reply.status_code, reply.headers.get("ATN-Denied")) == (STATUS.get(code, 403), code), (
        reply.text
    )
    assert reply.headers["Content-Type"] == "application/problem+json"
    assert reply.json()["code"] == code
    assert mentioning in reply.json()["detail"]


def assert_rejected(attempt, code, mentioning="", status=403):
    with pytest.raises(Rejected) as rejection:
        attempt()
    assert (rejection.value.code, rejection.value.status) == (code, status), rejection.value
    assert mentioning in rejection.value.claims["detail"]


def send_raw(connection, request):
    """Sends bytes that no HTTP client would. Returns the status, the refusal code and the body."""
    connection.sendall(request.encode("latin-1"))
    reply = http.client.HTTPResponse(connection)
    reply.begin()
    return reply.status, reply.getheader("ATN-Denied"), reply.read().decode()


def python_initiator(lab, name="a", **options):
    """The second implementation, about to call agent b."""
    return Initiator(Party(lab.id(name), lab.key(name)), lab.direct("b", **options), lab.key("b"))


def python_responder(lab, name="b", caller="a", tls=True):
    """The second implementation, serving under an agent's name."""
    server = lab.server(tls=tls)
    lab.ports[name] = server.port
    responder = server.answer = Responder(Party(lab.id(name), lab.key(name)), lab.key(caller))
    responder.server = server
    return responder


def window(start_hours, end_hours):
    now = datetime.datetime.now(datetime.UTC)
    start, end = (now + datetime.timedelta(hours=hours) for hours in (start_hours, end_hours))
    return f"{start:%H:%M}-{end:%H:%M} UTC"


def ticks(count, pause=0.1):
    for number in range(count):
        yield b"data: %d\n\n" % number
        time.sleep(pause)


def read_until_cut(reply):
    """The text of a streamed reply, and whether it ended as a whole one does."""
    received = b""
    try:
        for piece in reply.iter_bytes():
            received += piece
    except httpx.TransportError:
        return received.decode(), False
    return received.decode(), True


def feed(lab, server, handler="answer"):
    """Has the server stream what is put in the queue, up to a None."""
    events = queue.Queue()
    lab.cleanup.callback(events.put, None)
    setattr(server, handler, lambda exchange: exchange.stream(iter(events.get, None)))
    events.put(b"data: first\n\n")
    return events


def assert_cut(reply, mentioning=""):
    """The gate's last word tells a cut from a client that has tired of waiting."""
    text, is_whole = read_until_cut(reply)
    assert "event: error" in text
    assert mentioning in text
    assert ("too late" in text, is_whole) == (False, False)
