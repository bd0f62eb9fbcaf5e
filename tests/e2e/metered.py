"""A gate in front of the mock provider, for the tests of budgets."""

import contextlib
import threading
from concurrent.futures import ThreadPoolExecutor

from lab import eventually
from lab.provider import Provider

HELLO = [{"role": "user", "content": "say something nice"}]
PRICES = {"m": {"input": 1000, "output": 2000}}


class Metered:
    def __init__(self, lab, host="model.test", tls=False, **rule):
        self.lab, self.provider = lab, Provider()
        self.server = lab.server(self.provider, tls=tls)
        self.at = f"{host}:{self.server.port}"
        self.base = f"{'https' if tls else 'http'}://{self.at}"
        defaults = {"api": "openai", "prices": PRICES} if host == "model.test" else {}
        self.rule = {"to": self.at, **defaults, **rule}

    def start(self, budget=None, egress=None, **policy):
        egress = {"models": [self.rule], **({"budget": budget} if budget else {}), **(egress or {})}
        self.gate = self.lab.gate(egress=egress, **policy)
        return self

    def chat(self, gate=None, **body):
        return self.post("/v1/chat/completions", {"model": "m", "messages": HELLO, **body}, gate)

    def post(self, path, body, gate=None):
        return (gate or self.gate).client.post(self.base + path, json=body)

    def hold_answers(self):
        """The provider answers nothing until the returned event is set."""
        release = threading.Event()
        self.server.answer = lambda exchange: (release.wait(60), self.provider(exchange))
        return release

    @contextlib.contextmanager
    def held_chat(self, **body):
        """A call that has reached the provider, and is answered when the block ends."""
        before, release = len(self.server.seen), self.hold_answers()
        with ThreadPoolExecutor(1) as pool:
            pool.submit(self.chat, **body)
            eventually(lambda: len(self.server.seen) == before + 1)
            yield
            release.set()

    def charged(self, field="tokens"):
        return sum(event[field] for event in self.gate.events("settled"))
