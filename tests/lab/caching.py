"""Anthropic's Messages API with prompt caching, which keeps its own bill in dollars.

Four characters of a prompt make one token. The prices are those of claude-opus-5-5.
"""

import json
import threading
import time
from typing import Any

from .server import Exchange

PER_MILLION = {
    "input_tokens": 4,
    "cache_creation_input_tokens": 5,
    "cache_read_input_tokens": 0.2,
    "output_tokens": 20,
}


def texts(request: dict[str, Any]) -> list[str]:
    blocks = [*request.get("system", [])]
    for message in request["messages"]:
        content = message["content"]
        blocks += [{"text": content}] if isinstance(content, str) else content
    return [block.get("text", "") for block in blocks]


class CachingProvider:
    def __init__(self, wants: int = 400, pause: float = 0) -> None:
        self.wants, self.pause = wants, pause
        self.dollars = 0.0
        self.largest_prompt = 0
        self._cached: set[str] = set()
        self._lock = threading.Lock()

    def __call__(self, exchange: Exchange) -> None:
        request = exchange.json()
        parts = texts(request)
        starts = [json.dumps(parts[:length]) for length in range(len(parts) + 1)]
        sizes = [len("".join(parts[:length])) // 4 for length in range(len(parts) + 1)]
        output = min(self.wants, request["max_tokens"])
        with self._lock:
            pairs = zip(starts, sizes, strict=True)
            read = max((size for start, size in pairs if start in self._cached), default=0)
            self._cached.add(starts[-1])
            usage = dict(zip(PER_MILLION, [3, sizes[-1] - read, read, output], strict=True))
            self.dollars += sum(usage[kind] * price for kind, price in PER_MILLION.items()) / 1e6
            self.largest_prompt = max(self.largest_prompt, sizes[-1])
        time.sleep(self.pause)
        content = [{"type": "text", "text": "tok " * output}]
        reason = "end_turn" if output == self.wants else "max_tokens"
        reply = {"type": "message", "role": "assistant", "content": content}
        exchange.reply({**reply, "stop_reason": reason, "usage": usage})
