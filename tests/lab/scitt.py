"""A SCRAPI transparency service, whose trees and receipts are scitt-cose's."""

import hashlib
import threading
from collections.abc import Callable

import cbor2
import scitt_cose
from jwcrypto.common import base64url_decode
from jwcrypto.jwk import JWK

from .server import Exchange

CURVES = {"EdDSA": {"kty": "OKP", "crv": "Ed25519"}, "ES256": {"kty": "EC", "crv": "P-256"}}

# What a registration gets first, and then while it is pending.
FLOWS = {202: (202, 204), 303: (303, 302)}


def cose_key(key: JWK) -> dict[int, object]:
    x = base64url_decode(key["x"])
    if key["kty"] == "OKP":
        return {1: 1, -1: 6, -2: x}
    return {1: 2, -1: 1, -2: x, -3: base64url_decode(key["y"])}


class Transparency:
    """`interfere` sees each registration first, and returns true if it has answered it."""

    def __init__(self, flow: int = 201, alg: str = "EdDSA") -> None:
        self.flow, self.alg = flow, alg
        self.key = self.signer = JWK.generate(**CURVES[alg])
        self.location = "/entries/"
        self.interfere: Callable[[Exchange], object] = lambda _: False
        self.entry: Callable[[bytes], bytes] = lambda statement: hashlib.sha256(statement).digest()
        # How many entries of others go into the tree before and after each statement.
        self.padding = (0, 0)
        self.statements: list[bytes] = []
        self._leaves: list[str] = []
        self._operations: dict[str, list[bytes]] = {}
        self._lock = threading.Lock()

    def __call__(self, exchange: Exchange) -> None:
        if exchange.path == "/.well-known/scitt-keys":
            exchange.reply(cbor2.dumps([cose_key(self.key)]))
        elif (exchange.method, exchange.path) == ("POST", "/entries"):
            if exchange.headers["Content-Type"] != "application/cose":
                exchange.reply(b"", 415)
            elif not self.interfere(exchange):
                self._register(exchange)
        elif answers := self._operations.get(exchange.path):
            receipt = answers.pop(0)
            status = 200 if receipt else FLOWS[self.flow][1]
            exchange.reply(receipt, status, {"Location": exchange.path})
        else:
            exchange.reply(b"", 404)

    def _register(self, exchange: Exchange) -> None:
        with self._lock:
            receipt = self._append(exchange.body)
            location = f"{self.location}{len(self.statements)}"
        if self.flow == 201:
            exchange.reply(receipt, 201, {"Content-Type": "application/cose"})
        else:
            self._operations[location] = [b"", receipt]
            exchange.reply(b"", FLOWS[self.flow][0], {"Location": location})

    def _append(self, statement: bytes) -> bytes:
        before, after = ([f"{number:064x}" for number in range(count)] for count in self.padding)
        index = len(self._leaves) + len(before)
        self._leaves += [*before, self.entry(statement).hex(), *after]
        self.statements.append(statement)
        receipt = scitt_cose.build_receipt(
            leaf_entry_hex=self._leaves[index],
            leaf_index=index,
            tree_entries_hex=self._leaves,
            alg=self.alg,
            log_private_key_pem=self.signer.export_to_pem(private_key=True, password=None),
            iss="https://db.test",
            sub="log",
            kid=self.signer.thumbprint().encode(),
        )
        return bytes(receipt)
