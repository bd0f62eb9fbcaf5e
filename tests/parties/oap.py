"""An OAP buyer and its host, by the profile in docs/commerce.md."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import httpx

from lab import Exchange

from .identity import Identity, Json, new_id, sha256, without

AMOUNT = "calls * price_usd + setup.fee_usd"


def terms(cents: int) -> Json:
    """What `AMOUNT` prices at so many cents."""
    return {
        "calls": cents - 500,
        "price_usd": "0.01",
        "setup": {"fee_usd": "5.00"},
        "contact": "pat@buyer.test",
    }


def signed(by: Identity, message: Json) -> Json:
    return message | {"signature": by.sign(message)}


def countersigned(by: Identity, agreement: Json) -> Json:
    signature = {by.did: by.sign(without(agreement, "signatures"))}
    return agreement | {"signatures": agreement.get("signatures", {}) | signature}


@dataclass
class Negotiation:
    id: str
    parties: list[str]
    state: str = "OPEN"
    proposals: list[Json] = field(default_factory=list)
    agreement: Json | None = None

    def proposal(self, by: Identity, cents: int, /, **members: Any) -> Json:
        latest = self.proposals[-1] if self.proposals else {}
        proposal = {
            "proposal_id": new_id(),
            "negotiation_id": self.id,
            "previous_proposal_id": latest.get("proposal_id"),
            "round": latest.get("round", 0) + 1,
            "from": by.did,
            "to": next(party for party in self.parties if party != by.did),
            "category": "pricing",
            "terms": terms(cents),
            "valid_until": by.when(900),
        }
        return signed(by, proposal | members)

    def add(self, proposal: Json) -> None:
        self.state = "COUNTERED" if self.proposals else "PROPOSED"
        self.proposals.append(proposal)

    def draft_agreement(self, by: Identity, **members: Any) -> Json:
        content = {
            "agreement_id": new_id(),
            "negotiation_id": self.id,
            "parties": self.parties,
            "terms": self.proposals[-1]["terms"],
            "effective_from": by.when(),
            **members,
        }
        return countersigned(by, {"agreement_hash": f"sha256-{sha256(content).hex()}", **content})


class Seller:
    def __init__(self, me: Identity, buyer: Identity) -> None:
        self.me, self.buyer = me, buyer
        self.negotiations: dict[str, Negotiation] = {}
        self.rewrite: Callable[[Json], Json] = lambda reply: reply
        # What it does in its own process when a proposal has come.
        self.respond: Callable[[Negotiation], object] = lambda _: None
        self.manifest: Json = {"tool": {"did": me.did}, "negotiation": {"supported": True}}

    def offer(self, deal: "Deal", cents: int, **members: Any) -> Json:
        negotiation = self.negotiations[deal.id]
        negotiation.add(negotiation.proposal(self.me, cents, **members))
        return negotiation.proposals[-1]

    def accept(self, deal: "Deal", **members: Any) -> Json:
        negotiation = self.negotiations[deal.id]
        negotiation.state = "ACCEPTED"
        negotiation.agreement = negotiation.draft_agreement(self.me, **members)
        return negotiation.agreement

    def __call__(self, exchange: Exchange) -> None:
        if exchange.path == "/.well-known/oap-tool.json":
            return exchange.reply(self.manifest)
        name, _, route = exchange.path.split("/oap/negotiation/")[1].partition("/")
        if name == "open":
            name, body = new_id(), exchange.json()
            self.negotiations[name] = Negotiation(name, [body["from"], body["to"]])
        negotiation = self.negotiations[name]
        if route:
            self.take(negotiation, route, exchange.json())
        reply: Json = {"negotiation_id": name, "state": negotiation.state}
        if exchange.method == "GET":
            reply |= {"history": negotiation.proposals, "agreement": negotiation.agreement}
        exchange.reply(self.rewrite(negotiation.agreement or {} if route == "accept" else reply))

    def take(self, negotiation: Negotiation, route: str, message: Json) -> None:
        self.buyer.verify(without(message, "signature"), message["signature"])
        if route == "propose":
            negotiation.add(message)
            self.respond(negotiation)
        elif route == "accept":
            negotiation.state, negotiation.agreement = (
                "ACCEPTED",
                countersigned(self.me, message["agreement"]),
            )
        else:
            negotiation.state = {"reject": "REJECTED", "withdraw": "WITHDRAWN"}[route]


class Buyer:
    def __init__(self, me: Identity, host: str, client: httpx.Client, url: str) -> None:
        self.me, self.host, self.client, self.url = me, host, client, url

    def call(self, path: str, body: Json | None = None) -> httpx.Response:
        method = "GET" if body is None else "POST"
        return self.client.request(method, f"{self.url}/oap/negotiation/{path}", json=body)

    def open(self) -> "Deal":
        reply = self.call("open", {"from": self.me.did, "to": self.host})
        assert reply.is_success, reply.text
        return Deal(self, Negotiation(reply.json()["negotiation_id"], [self.me.did, self.host]))


class Deal:
    """The buyer's side of a negotiation. It knows only what has reached it."""

    def __init__(self, buyer: Buyer, negotiation: Negotiation) -> None:
        self.buyer, self.negotiation, self.id = buyer, negotiation, negotiation.id

    def send(self, message: Json, route: str = "") -> httpx.Response:
        route = route or message.get("action", "propose")
        reply = self.buyer.call(f"{self.id}/{route}", message)
        if reply.is_success and route == "propose":
            self.negotiation.add(message)
        return reply

    def refresh(self) -> httpx.Response:
        reply = self.buyer.call(self.id)
        if reply.is_success:
            self.negotiation.proposals = reply.json()["history"]
            self.negotiation.agreement = reply.json()["agreement"]
        return reply

    def draft(self, cents: int, **members: Any) -> Json:
        return self.negotiation.proposal(self.buyer.me, cents, **members)

    def answer(self, action: str = "accept", **members: Any) -> Json:
        me, negotiation = self.buyer.me, self.negotiation
        message: Json = {"action": action, "negotiation_id": self.id, "from": me.did}
        if action != "withdraw":
            message["proposal_id"] = negotiation.proposals[-1]["proposal_id"]
        if action == "accept":
            message["agreement"] = countersigned(
                me, negotiation.agreement or negotiation.draft_agreement(me)
            )
        return signed(me, message | members)

    def offer(self, cents: int, **members: Any) -> httpx.Response:
        return self.send(self.draft(cents, **members))

    def accept(self, **members: Any) -> httpx.Response:
        return self.send(self.answer(**members))
