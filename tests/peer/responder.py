"""The answering side. It enforces nothing, so it sees all that the caller's gate lets by."""

import json
import uuid

from jwcrypto.jwk import JWK

from lab.server import Answer, Exchange

from . import jose
from .jose import Json
from .party import Party, check_introduction, digests

JOSE = {"Content-Type": "application/jose"}


class Responder:
    """It offers its own capabilities as they stand, so they must be the narrower side."""

    def __init__(self, party: Party, pinned: JWK) -> None:
        self.party, self.pinned = party, pinned
        self.agent: Answer = Exchange.reply
        self.hellos: list[Json] = []
        self.served: list[Exchange] = []
        self.offers: dict[str, tuple[Json, Json]] = {}
        self.receipts: dict[str, str] = {}
        self.countersigned: set[str] = set()

    def __call__(self, exchange: Exchange) -> None:
        if not self.party.index:
            self.party.publish()
        if document := self.party.document(exchange.path):
            exchange.reply(document)
        elif exchange.path == "/hs":
            message = jose.verify(exchange.body.decode(), self.pinned)
            steps = {"hello": self.offer, "counter": self.counter, "accept": self.receipt}
            steps[message["type"]](exchange, message)
        else:
            self.serve(exchange)

    def offer(self, exchange: Exchange, hello: Json) -> None:
        self.hellos.append(hello)
        entry = jose.verify(json.dumps(hello["index"]), self.pinned)["agents"][0]
        assert (entry["id"], hello["responder_id"]) == (
            hello["initiator"]["agent_id"],
            self.party.id,
        )
        check_introduction(hello["initiator"], JWK(**entry["key"]))
        asked = hello["requested_scope"]
        scope = {
            "capabilities": [
                c for c in self.party.capabilities if c["id"] in asked["capability_ids"]
            ],
            "duration_seconds": min(asked["duration_seconds"], 600),
            "purpose": asked["purpose"],
        }
        offer = self.party.message(
            "offer",
            selected_version="ath1",
            supported_versions_echo=hello["supported_versions"],
            responder=self.party.introduction(),
            offered_scope=scope,
            in_reply_to_nonce=hello["nonce"],
        )
        claims = json.loads(jose.payload(offer))
        self.offers[claims["nonce"]] = (hello, claims)
        exchange.reply(offer.encode(), headers=JOSE)

    def counter(self, exchange: Exchange, counter: Json) -> None:
        hello, _ = self.offers.pop(counter["in_reply_to_nonce"])
        self.offer(exchange, hello | counter)

    def receipt(self, exchange: Exchange, accept: Json) -> None:
        hello, offer = self.offers.pop(accept["in_reply_to_nonce"])
        assert accept["agreed_scope"] == offer["offered_scope"]
        receipt = self.party.message(
            "receipt",
            session_id=str(uuid.uuid4()),
            initiator_id=hello["initiator"]["agent_id"],
            responder_id=self.party.id,
            agreed_scope=accept["agreed_scope"],
            artifact_digests=digests(hello["initiator"], offer["responder"]),
            issued_at=jose.when(),
            expires_at=jose.when(accept["agreed_scope"]["duration_seconds"]),
            in_reply_to_nonce=accept["nonce"],
        )
        self.receipts[token := jose.nonce() + jose.nonce()] = receipt
        exchange.reply(receipt.encode(), headers={**JOSE, "ATN-Session-Token": token})

    def serve(self, exchange: Exchange) -> None:
        token = exchange.headers["ATN-Session-Token"]
        if token not in self.receipts:
            denial = {"WWW-Authenticate": "ATN", "ATN-Denied": "session_required"}
            exchange.reply({"code": "session_required"}, 401, denial)
            return
        if token not in self.countersigned:
            protected, signature = exchange.headers["ATN-Countersignature"].split("..")
            payload = self.receipts[token].split(".")[1]
            jose.verify(f"{protected}.{payload}.{signature}", self.pinned)
            self.countersigned.add(token)
        self.served.append(exchange)
        self.agent(exchange)
