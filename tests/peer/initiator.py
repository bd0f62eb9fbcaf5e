"""The calling side."""

from typing import Any
from urllib.parse import urlsplit

import httpx
from jwcrypto.jwk import JWK

from . import jose
from .jose import Json
from .party import Party, check_introduction, digests


class Rejected(Exception):
    def __init__(self, status: int, claims: Json) -> None:
        super().__init__(f"{claims['error_code']}: {claims['detail']}")
        self.status, self.code, self.claims = status, claims["error_code"], claims


class Initiator:
    """`client` leads to the responder, whose Index must be signed by `pinned`."""

    def __init__(self, party: Party, client: httpx.Client, pinned: JWK) -> None:
        self.party, self.client, self.pinned = party, client, pinned
        self.entry = jose.verify(client.get("/.well-known/atn").text, pinned)["agents"][0]
        self.offer: Json = {}
        self.receipt: Json = {}
        self.headers: dict[str, str] = {}

    def post(self, message: str) -> tuple[Json, httpx.Response]:
        path = urlsplit(self.entry["handshake_endpoint"]).path
        reply = self.client.post(
            path, content=message, headers={"Content-Type": "application/jose"}
        )
        assert reply.headers["Content-Type"] == "application/jose", reply.text
        claims = jose.verify(reply.text, JWK(**self.entry["key"]))
        if claims["type"] == "reject":
            assert "ATN-Session-Token" not in reply.headers
            raise Rejected(reply.status_code, claims)
        return claims, reply

    def hello(self, **scope: Any) -> str:
        party = self.party
        party.publish()
        added = {"index": party.index, "responder_id": self.entry["id"]}
        requested = {"capability_ids": ["data-read"], "duration_seconds": 600, "purpose": "tests"}
        return party.message(
            "hello",
            supported_versions=["ath2", "ath1"],
            initiator=party.introduction(),
            requested_scope=requested | scope,
            **(added if party.uses_extensions else {}),
        )

    def get_offer(self, **scope: Any) -> Json:
        hello = self.hello(**scope)
        self.offer, _ = self.post(hello)
        sent = jose.verify(hello, self.party.key)
        assert self.offer["in_reply_to_nonce"] == sent["nonce"]
        assert self.offer["supported_versions_echo"] == sent["supported_versions"]
        assert self.offer["selected_version"] == "ath1"
        check_introduction(self.offer["responder"], JWK(**self.entry["key"]))
        return dict(self.offer["offered_scope"])

    def counter(self, **scope: Any) -> Json:
        wanted = {"capability_ids": ["data-read"], "duration_seconds": 600, **scope}
        nonce = self.offer["nonce"]
        self.offer, _ = self.post(
            self.party.message("counter", requested_scope=wanted, in_reply_to_nonce=nonce)
        )
        return dict(self.offer["offered_scope"])

    def accept(self) -> str:
        scope, nonce = self.offer["offered_scope"], self.offer["nonce"]
        return self.party.message("accept", agreed_scope=scope, in_reply_to_nonce=nonce)

    def get_receipt(self, accept: str | None = None) -> None:
        self.receipt, reply = self.post(accept or self.accept())
        assert self.receipt["agreed_scope"] == self.offer["offered_scope"]
        expected = digests(self.party.introduction(), self.offer["responder"])
        assert self.receipt["artifact_digests"] == expected
        self.headers = {
            "ATN-Session-Token": reply.headers["ATN-Session-Token"],
            "ATN-Countersignature": jose.detached(self.party.key, reply.text),
        }

    def shake_hands(self, **scope: Any) -> Json:
        agreed = self.get_offer(**scope)
        self.get_receipt()
        return agreed

    def call(self, path: str, method: str = "GET", **options: Any) -> httpx.Response:
        headers = self.headers | options.pop("headers", {})
        return self.client.request(method, path, headers=headers, **options)
