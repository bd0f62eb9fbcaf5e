"""The same requests and replies, directly and through the gate. What may differ at either end is
what docs/http.md lists, and no more."""

import random
import socket

import pytest

from lab.pki import trusting
from lab.wire import Message, WireServer, speak

METHODS = [
    b"GET",
    b"HEAD",
    b"POST",
    b"PUT",
    b"PATCH",
    b"DELETE",
    b"OPTIONS",
    b"PROPFIND",
    b"M-SEARCH",
]
IN_PATH = [
    *(
        b"a",
        b"Z",
        b"/",
        b"//",
        b"/./",
        b"/../",
        b"..%2F",
        b"%7E",
        b"%c3%a9",
        b"%2f",
        b"%",
        b"%zz",
        b"%00",
    ),
    *(
        b"%25",
        b"%20",
        b";v=1",
        b"[1]",
        b"{x}",
        b"|",
        b"^",
        b"\\",
        b"'",
        b'"',
        b"<",
        b">",
        b"`",
        b"@:,*+",
    ),
    "é".encode(),
]
IN_QUERY = [*IN_PATH, b"?", b"&", b"=", b"a=b"]
NAMES = [
    b"Accept",
    b"X-Mixed-cASE",
    b"x_under",
    b"Authorization",
    b"Range",
    b"If-None-Match",
    b"Via",
]
REPLY_NAMES = [b"Set-Cookie", b"Location", b"ETag", b"X-Mixed-cASE", b"Content-Encoding", b"Date"]
VALUES = [b"", b"a", b"a, b", b'"q\\"', b"a\tb  c", b"caf\xe9", "é".encode(), b"x" * 3000]
STATUSES = [b"200", b"201", b"204", b"206", b"301", b"304", b"404", b"418", b"500", b"599"]
SIZES = [0, 0, 1, 100, 16_384, 65_536, 65_537, 300_000]

THE_GATES_OWN = {b"date", b"connection", b"keep-alive", b"transfer-encoding"}


def text(dice, pieces):
    return b"".join(dice.choices(pieces, k=dice.randrange(5)))


def message(dice, start, names, version, may_have_body):
    fields = [(dice.choice(names), dice.choice(VALUES)) for _ in range(dice.randrange(6))]
    body = dice.randbytes(dice.choice(SIZES)) if may_have_body else b""
    has_length = version == "1.0" or dice.random() < 0.6
    if may_have_body and has_length:
        fields.append((b"Content-Length", b"%d" % len(body)))
    return Message(start, fields, body, is_chunked=may_have_body and not has_length)


def exchange(dice, version):
    method, status = dice.choice(METHODS), dice.choice(STATUSES)
    target = b"/" + text(dice, IN_PATH) + dice.choice([b"", b"?" + text(dice, IN_QUERY)])
    request = message(
        dice, (method, target), NAMES, version, method != b"HEAD" and dice.random() < 0.6
    )
    has_body = method != b"HEAD" and status not in (b"204", b"304")
    reply = message(dice, (status,), REPLY_NAMES, version, has_body)
    if method == b"HEAD" and status != b"204":
        reply.fields.append((b"Content-Length", b"12"))
    return request, reply


def as_documented(seen):
    """Without the differences that are known."""
    if len(seen.start) == 2:
        path, mark, query = seen.start[1].partition(b"?")
        for raw in b"<>`":
            path = path.replace(bytes([raw]), b"%%%02X" % raw)
        for raw in b'<>"':
            query = query.replace(bytes([raw]), b"%%%02X" % raw)
        seen.start = (seen.start[0], path + mark + query)
    is_framing = (b"content-length", b"0")
    fields = [
        (name, value)
        for name, value in seen.fields
        if name.lower() not in THE_GATES_OWN and (name.lower(), value) != is_framing
    ]
    # Fields of one name keep their order, and the case of all but the gate's own is kept.
    own = (b"host", b"content-length")
    fields = [(name.lower() if name.lower() in own else name, value) for name, value in fields]
    return Message(seen.start, sorted(fields, key=lambda pair: pair[0].lower()), seen.body)


@pytest.mark.parametrize("version", ["1.0", "1.1", "2"])
def test_both_ends_see_what_they_would_have_without_the_gate(lab, version):
    dice, replies = random.Random(f"atn-gate {version}"), []
    server = WireServer(lab.pki.server_context(), lambda *_: replies[-1])
    lab.cleanup.callback(server.listener.close)
    at = f"site.test:{server.port}"
    gate = lab.gate(egress={"allow": [at]})
    ways = [
        (lambda: socket.create_connection(("127.0.0.1", server.port), 30), trusting(lab.pki.ca)),
        (lambda: gate.tunnel(at), trusting(gate.ca)),
    ]
    clients = []
    for number in range(250):
        request, reply = exchange(dice, version)
        replies.append(reply)
        if version == "1.0" or not clients:
            clients = [speak(connect(), tls, at, version) for connect, tls in ways]
        direct, gated = (as_documented(client.send(request)) for client in clients)
        assert gated == direct, (number, request.start)
        assert len(server.seen) == 2 * (number + 1)
        assert as_documented(server.seen[-1]) == as_documented(server.seen[-2]), number
