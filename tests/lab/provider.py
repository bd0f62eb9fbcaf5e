"""A model provider that speaks five APIs and keeps its own books.

Each word of the request is one input token, and each output token is the text "tok ".
"""

import binascii
import gzip
import json
import struct
import threading
import time
import zlib
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any

import brotli
import zstandard

from .server import Exchange

Json = dict[str, Any]
WORD = "tok "

DECODERS: dict[str, Callable[[bytes], bytes]] = {
    "identity": bytes,
    "gzip": gzip.decompress,
    "br": brotli.decompress,
    "zstd": lambda body: zstandard.decompress(body, 1 << 20),
}


def encode(coding: str, pieces: Iterable[bytes]) -> Iterator[bytes]:
    """Compresses a body, flushing after each piece."""
    if coding == "gzip":
        deflater = zlib.compressobj(wbits=31)
        yield from (deflater.compress(p) + deflater.flush(zlib.Z_SYNC_FLUSH) for p in pieces)
        yield deflater.flush()
    elif coding == "br":
        packer = brotli.Compressor()
        yield from (packer.process(piece) + packer.flush() for piece in pieces)
        yield packer.finish()
    elif coding == "zstd":
        frame = zstandard.ZstdCompressor().compressobj()
        yield from (
            frame.compress(p) + frame.flush(zstandard.COMPRESSOBJ_FLUSH_BLOCK) for p in pieces
        )
        yield frame.flush()
    else:
        yield from pieces


def sse(data: Json, named: bool = False) -> bytes:
    name = f"event: {data['type']}\n" if named else ""
    return f"{name}data: {json.dumps(data)}\n\n".encode()


def aws_event(kind: str, data: Json) -> bytes:
    named = {":event-type": kind, ":content-type": "application/json", ":message-type": "event"}
    headers = b"".join(
        bytes([len(name)]) + name.encode() + struct.pack(">BH", 7, len(value)) + value.encode()
        for name, value in named.items()
    )
    payload = json.dumps(data).encode()
    event = struct.pack(">II", 16 + len(headers) + len(payload), len(headers))
    event += struct.pack(">I", binascii.crc32(event)) + headers + payload
    return event + struct.pack(">I", binascii.crc32(event))


@dataclass
class Reply:
    """One answer in both of its forms: whole, and as the events before, of and after each token."""

    whole: Json
    token: bytes = b""
    before: list[bytes] = field(default_factory=list)
    after: list[bytes] = field(default_factory=list)
    content_type: str = "text/event-stream"


def chat(request: Json, inputs: int, outputs: int) -> Reply:
    usage = {
        "prompt_tokens": inputs,
        "completion_tokens": outputs,
        "total_tokens": inputs + outputs,
    }
    message = {"role": "assistant", "content": WORD * outputs}
    after = [sse({"choices": [{"index": 0, "delta": {}, "finish_reason": "stop"}]})]
    if request.get("stream_options", {}).get("include_usage"):
        after.append(sse({"choices": [], "usage": usage}))
    return Reply(
        {"choices": [{"index": 0, "message": message, "finish_reason": "stop"}], "usage": usage},
        sse({"choices": [{"index": 0, "delta": {"content": WORD}}]}),
        after=[*after, b"data: [DONE]\n\n"],
    )


def responses(request: Json, inputs: int, outputs: int) -> Reply:
    usage = {"input_tokens": inputs, "output_tokens": outputs, "total_tokens": inputs + outputs}
    text = {"type": "output_text", "text": WORD * outputs}
    output = [{"type": "message", "content": [text]}]
    whole = {"id": "resp_1", "status": "completed", "output": output, "usage": usage}
    return Reply(
        whole,
        sse({"type": "response.output_text.delta", "delta": WORD}, True),
        after=[sse({"type": "response.completed", "response": whole}, True)],
    )


def embeddings(request: Json, inputs: int, outputs: int) -> Reply:
    usage = {"prompt_tokens": inputs, "total_tokens": inputs}
    return Reply({"data": [{"index": 0, "embedding": [0.5]}], "usage": usage})


def messages(request: Json, inputs: int, outputs: int) -> Reply:
    message = {"id": "m", "type": "message", "role": "assistant", "content": []}
    usage = {"input_tokens": inputs, "output_tokens": outputs}
    text = {"type": "text", "text": ""}
    before: list[Json] = [
        {"type": "message_start", "message": {**message, "usage": {**usage, "output_tokens": 1}}},
        {"type": "content_block_start", "index": 0, "content_block": text},
    ]
    after: list[Json] = [
        {"type": "content_block_stop", "index": 0},
        {"type": "message_delta", "delta": {"stop_reason": "end_turn"}, "usage": usage},
        {"type": "message_stop"},
    ]
    delta = {"type": "text_delta", "text": WORD}
    return Reply(
        {**message, "content": [{**text, "text": WORD * outputs}], "usage": usage},
        sse({"type": "content_block_delta", "index": 0, "delta": delta}, True),
        [sse(event, True) for event in before],
        [sse(event, True) for event in after],
    )


def gemini(request: Json, inputs: int, outputs: int) -> Reply:
    def chunk(text: str, count: int, **more: str) -> Json:
        content = {"role": "model", "parts": [{"text": text}]}
        counts = {"candidatesTokenCount": count, "totalTokenCount": inputs + count}
        usage = {"promptTokenCount": inputs, **counts}
        return {"candidates": [{"content": content, **more}], "usageMetadata": usage}

    return Reply(
        chunk(WORD * outputs, outputs, finishReason="STOP"),
        sse(chunk(WORD, 0)),
        after=[sse(chunk("", outputs, finishReason="STOP"))],
    )


def converse(request: Json, inputs: int, outputs: int) -> Reply:
    usage = {"inputTokens": inputs, "outputTokens": outputs, "totalTokens": inputs + outputs}
    message = {"role": "assistant", "content": [{"text": WORD * outputs}]}
    stop = {"stopReason": "end_turn"}
    return Reply(
        {"output": {"message": message}, "usage": usage, **stop},
        aws_event("contentBlockDelta", {"contentBlockIndex": 0, "delta": {"text": WORD}}),
        [aws_event("messageStart", {"role": "assistant"})],
        [aws_event("messageStop", stop), aws_event("metadata", {"usage": usage})],
        "application/vnd.amazon.eventstream",
    )


def ollama(request: Json, inputs: int, outputs: int) -> Reply:
    def line(text: str, **more: object) -> Json:
        return {"message": {"role": "assistant", "content": text}, "done": bool(more), **more}

    counts = {"prompt_eval_count": inputs, "eval_count": outputs}
    return Reply(
        line(WORD * outputs, **counts),
        json.dumps(line(WORD)).encode() + b"\n",
        after=[json.dumps(line("", **counts)).encode() + b"\n"],
        content_type="application/x-ndjson",
    )


FORMATS = {
    "/chat/completions": chat,
    "/responses": responses,
    "/embeddings": embeddings,
    "/messages": messages,
    "enerateContent": gemini,
    "/converse": converse,
    "/api/chat": ollama,
}
CAPS = [
    "max_tokens",
    "max_completion_tokens",
    "max_output_tokens",
    "maxOutputTokens",
    "maxTokens",
    "num_predict",
]


def cap_of(request: Json) -> int | None:
    holders = [
        request.get(name) or {} for name in ("generationConfig", "inferenceConfig", "options")
    ]
    stated = [holder[name] for holder in [request, *holders] for name in CAPS if name in holder]
    return min(stated, default=None)


class Provider:
    def __init__(self) -> None:
        # How long an answer would be if nothing capped it.
        self.wants = 20
        self.obeys_cap = True
        self.pause = 0.0
        self.coding = "identity"
        # Sends this many tokens of a stream, and then breaks off.
        self.breaks_after: int | None = None
        self.requests: list[Json] = []
        self.billed = 0
        self._lock = threading.Lock()

    def bill(self, tokens: int) -> None:
        with self._lock:
            self.billed += tokens

    def __call__(self, exchange: Exchange) -> None:
        build = next((builder for mark, builder in FORMATS.items() if mark in exchange.path), None)
        if build is None or exchange.method != "POST":
            exchange.reply({"data": []})
            return
        body = DECODERS[exchange.headers.get("Content-Encoding", "identity")](exchange.body)
        self.requests.append(request := json.loads(body))
        cap = cap_of(request) if self.obeys_cap else None
        outputs = min(self.wants, cap or self.wants) * request.get("n", 1) * (build != embeddings)
        inputs = 3 + sum(
            len(str(request.get(n, "")).split()) for n in ("messages", "input", "contents")
        )
        reply = build(request, inputs, outputs)
        headers = {"Content-Encoding": self.coding} if self.coding != "identity" else {}

        self.bill(inputs)
        if request.get("stream", "stream" in exchange.path):
            exchange.stream(
                encode(self.coding, self.events(reply, outputs)), reply.content_type, headers
            )
            return
        self.bill(outputs)
        time.sleep(self.pause)
        whole = b"".join(encode(self.coding, [json.dumps(reply.whole).encode()]))
        exchange.reply(whole, headers={"Content-Type": "application/json", **headers})

    def events(self, reply: Reply, outputs: int) -> Iterator[bytes]:
        yield from reply.before
        for number in range(outputs):
            if number == self.breaks_after:
                raise ConnectionError
            self.bill(1)
            yield reply.token
            time.sleep(self.pause)
        yield from reply.after
