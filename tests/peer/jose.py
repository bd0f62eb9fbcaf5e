"""Signing and verifying, by an outside JOSE library."""

import datetime
import hashlib
import json
import secrets
from typing import Any

import rfc8785
from jwcrypto.common import base64url_decode, base64url_encode
from jwcrypto.jwk import JWK
from jwcrypto.jws import JWS

Json = dict[str, Any]


def new_key(alg: str = "EdDSA") -> JWK:
    classic = {"EdDSA": {"kty": "OKP", "crv": "Ed25519"}, "ES256": {"kty": "EC", "crv": "P-256"}}
    return JWK.generate(**classic.get(alg, {"kty": "AKP", "alg": alg}))


def algorithm(key: JWK) -> str:
    return str({"OKP": "EdDSA", "EC": "ES256"}.get(key["kty"]) or key["alg"])


def public(key: JWK) -> Json:
    return dict(key.export_public(as_dict=True))


def did(key: JWK) -> str:
    return f"did:jwk:{base64url_encode(key.export_public())}"


def sign(key: JWK, claims: Json | bytes, **header: Any) -> str:
    jws = JWS(claims if isinstance(claims, bytes) else rfc8785.dumps(claims))
    jws.allowed_algs = [algorithm(key), header.get("alg", "EdDSA")]
    jws.add_signature(key, protected={"alg": algorithm(key), "kid": key.thumbprint(), **header})
    return str(jws.serialize(compact=True))


def flattened(compact: str) -> Json:
    return dict(zip(("protected", "payload", "signature"), compact.split("."), strict=True))


def payload(compact: str) -> bytes:
    return bytes(base64url_decode(compact.split(".")[1]))


def verify(serialized: str, key: JWK) -> Json:
    jws = JWS()
    jws.allowed_algs = [algorithm(key)]
    jws.deserialize(serialized, key)
    return dict(json.loads(jws.payload))


def digest(compact: str) -> str:
    return "sha256:" + hashlib.sha256(payload(compact)).hexdigest()


def detached(key: JWK, compact: str) -> str:
    protected, _, signature = sign(key, payload(compact)).split(".")
    return f"{protected}..{signature}"


def nonce() -> str:
    return secrets.token_urlsafe(16)


def when(seconds_from_now: float = 0) -> str:
    now = datetime.datetime.now(datetime.UTC)
    return (now + datetime.timedelta(seconds=seconds_from_now)).isoformat()
