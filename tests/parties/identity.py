"""A DID with its key, and the ways in which these protocols sign."""

import base64
import datetime
import hashlib
import time
import uuid
from collections.abc import Callable
from typing import Any

import rfc8785
from jwcrypto.common import base64url_decode, base64url_encode
from jwcrypto.jwa import JWA
from jwcrypto.jwk import JWK
from jwcrypto.jws import JWS

from peer import jose

Json = dict[str, Any]

BASE58 = "123456789ABCDEFGHJKLMNPQRSTUVWXYZabcdefghijkmnopqrstuvwxyz"


def sha256(value: Any) -> bytes:
    return hashlib.sha256(rfc8785.dumps(value)).digest()


def without(value: Json, *names: str) -> Json:
    return {name: member for name, member in value.items() if name not in names}


def pick(value: Json, *names: str) -> Json:
    return {name: value.get(name) for name in names}


def new_id() -> str:
    return str(uuid.uuid4())


def did_key(key: JWK) -> str:
    """For an Ed25519 key."""
    number, digits = int.from_bytes(b"\xed\x01" + base64url_decode(key["x"]), "big"), ""
    while number:
        number, digit = divmod(number, 58)
        digits = BASE58[digit] + digits
    return f"did:key:z{digits}"


class Identity:
    """Without a `did`, an Ed25519 key goes by its did:key and any other by its did:jwk."""

    def __init__(self, key: JWK | None = None, did: str = "") -> None:
        self.key = key or jose.new_key()
        self.did = did or (did_key(self.key) if self.key["kty"] == "OKP" else jose.did(self.key))
        _, scheme, name = self.did.split(":", 2)
        self.method = self.did + {"key": f"#{name}", "jwk": "#0", "web": "#key-1"}[scheme]
        self.time: Callable[[], float] = time.time

    def when(self, seconds_from_now: float = 0) -> str:
        moment = datetime.datetime.fromtimestamp(self.time() + seconds_from_now, datetime.UTC)
        return f"{moment:%Y-%m-%dT%H:%M:%SZ}"

    def document(self) -> Json:
        method = {"id": self.method, "type": "JsonWebKey2020", "controller": self.did}
        return {
            "id": self.did,
            "verificationMethod": [method | {"publicKeyJwk": jose.public(self.key)}],
            "authentication": [self.method],
            "assertionMethod": [self.method],
        }

    def jws(self, payload: Json | bytes) -> str:
        return jose.sign(self.key, payload, kid=self.method)

    def payload_of(self, compact: str) -> bytes:
        """Raises unless this identity signed it."""
        jws = JWS()
        jws.deserialize(compact, self.key)
        return bytes(jws.payload)

    def sign(self, value: Json) -> str:
        signer = JWA.signing_alg(jose.algorithm(self.key))
        return str(base64url_encode(signer.sign(self.key, rfc8785.dumps(value))))

    def verify(self, value: Json, signature: str) -> None:
        signer = JWA.signing_alg(jose.algorithm(self.key))
        signer.verify(self.key, rfc8785.dumps(value), base64url_decode(signature))

    def seal(self, artifact: Json, **unsigned: str) -> Json:
        """Signs as Concordia does: Ed25519, padded."""
        value = base64.urlsafe_b64encode(base64url_decode(self.sign(artifact))).decode()
        return artifact | {"signature": {"alg": "Ed25519", "value": value, **unsigned}}
