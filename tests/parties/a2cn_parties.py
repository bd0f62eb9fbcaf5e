"""An A2CN buyer, and the seller that hosts its sessions."""

import json
from collections.abc import Callable
from typing import Any

import httpx

from lab import Exchange

from . import concordia
from .a2cn import MEDIA_TYPE, OFFERS, SHAPES, Session, declare, introduce
from .identity import Identity, Json, new_id, without


class Seller:
    def __init__(self, me: Identity, buyer: Identity) -> None:
        self.me, self.buyer = me, buyer
        self.sessions: dict[str, Session] = {}
        self.pause_above = 10**12
        self.rewrite: Callable[[Json], Json] = lambda reply: reply
        # What it does in its own process when an offer has come.
        self.respond: Callable[[Session], object] = lambda _: None
        self.version, self.page = "0.3", 500
        self.invitations: dict[str, str] = {}

    def offer(self, deal: "Deal", total: Any, **members: Any) -> Json:
        """Acts in its own process, so that nothing crosses a gate until it is asked for."""
        session = self.sessions[deal.id]
        session.acts.append(session.offer(self.me, total, **members))
        return session.acts[-1]

    def accept(self, deal: "Deal") -> Json:
        return self.act(deal, "acceptance")

    def act(self, deal: "Deal", kind: str) -> Json:
        session = self.sessions[deal.id]
        session.acts.append(session.act(self.me, kind))
        return session.acts[-1]

    def __call__(self, exchange: Exchange) -> None:
        if exchange.path.endswith("/did.json"):
            return exchange.reply(self.me.document())
        if exchange.path.endswith("/.well-known/a2cn-agent"):
            return exchange.reply({"a2cn_version": self.version, "agent_did": self.me.did})
        if "/invitations" in exchange.path:
            return self.take_invitation(exchange)
        if exchange.path.endswith("/sessions"):
            status, reply = 201, self.open(exchange.json())
        else:
            name, _, route = exchange.path.split("/sessions/")[1].partition("/")
            session, status = self.sessions[name], 200
            if exchange.method == "GET":
                reply = self.read(session, route)
            else:
                reply = self.write(session, route, exchange.json())
        exchange.reply(self.rewrite(reply), status, {"Content-Type": MEDIA_TYPE})

    def take_invitation(self, exchange: Exchange) -> None:
        name, _, answer = exchange.path.partition("/invitations/")[2].partition("/")
        if answer:
            self.invitations[name] = {"accept": "accepted", "decline": "declined"}[answer]
        elif not name:
            name = exchange.json()["invitation_id"]
            self.invitations[name] = "pending"
        exchange.reply(self.rewrite({"invitation_id": name, "status": self.invitations[name]}))

    def open(self, init: Json) -> Json:
        ack = {
            "message_type": "session_ack",
            "message_id": new_id(),
            "session_id": new_id(),
            "in_reply_to": init["message_id"],
            "protocol_version": init["protocol_version"],
            "session_params_accepted": without(init["session_params"], "subject"),
            "responder": introduce(self.me, "seller"),
            "responder_mandate": declare(self.me, "seller"),
            "session_created_at": self.me.when(),
            "current_turn": "initiator",
        }
        self.sessions[ack["session_id"]] = Session(init, ack)
        return ack

    def read(self, session: Session, route: str) -> Json:
        if route.startswith("messages"):
            start = int(route.partition("after_sequence=")[2] or 0)
            end = start + self.page
            cursor = end if end < len(session.acts) else None
            page = session.acts[start:end]
            return {"session_id": session.id, "messages": page, "next_cursor": cursor}
        if route == "fulfillment-attestation":
            attestation = concordia.attestation(self.me, session.id, "fulfilled_clean")
            return self.me.seal(attestation, signer_did=self.me.did)
        return session.record() if route == "record" else session.state()

    def write(self, session: Session, route: str, body: Json) -> Json:
        if route == "approval-receipt":
            session.is_paused = False
        elif route != "messages":
            return {"status": "RECORDED"}
        elif body["message_type"] == "timeout_notification":
            return session.state() | {"state": "TIMED_OUT"}
        elif body not in session.acts:
            if signed := session.signed_hash(body):
                signature = body[SHAPES[body["message_type"]][1]]
                assert self.buyer.payload_of(signature) == signed.encode()
            session.acts.append(body)
            binds = body["message_type"] not in ("rejection", "withdrawal")
            session.is_paused = binds and (
                session.offers[-1]["terms"]["total_value"] > self.pause_above
            )
            if body["message_type"] in OFFERS:
                self.respond(session)
        return session.state()


class Buyer:
    def __init__(self, me: Identity, host: str, client: httpx.Client, url: str) -> None:
        self.me, self.host, self.client, self.url = me, host, client, url
        self.version = "0.3"
        self.declared: Json = {}

    def token(self, by: Identity | None = None, **claims: Any) -> str:
        by = by or self.me
        now = int(by.time())
        usual = {"iss": by.did, "aud": self.host, "iat": now, "exp": now + 300, "jti": new_id()}
        return by.jws(usual | claims)

    def call(self, path: str, body: Json | None = None, token: str | None = None) -> httpx.Response:
        token = self.token() if token is None else token
        headers = {"Accept": MEDIA_TYPE} | ({"Authorization": f"Bearer {token}"} if token else {})
        if body is None:
            return self.client.get(self.url + path, headers=headers)
        headers |= {"Content-Type": MEDIA_TYPE, "Idempotency-Key": body.get("message_id", "none")}
        return self.client.post(self.url + path, content=json.dumps(body), headers=headers)

    def init(self, **params: Any) -> Json:
        return {
            "message_type": "session_init",
            "message_id": new_id(),
            "protocol_version": self.version,
            "session_params": {
                "deal_type": "saas_renewal",
                "currency": "USD",
                "subject": "Forty seats for a year",
                "max_rounds": 6,
                "session_timeout_seconds": 3600,
                "round_timeout_seconds": 900,
                **params,
            },
            "initiator": introduce(self.me, "buyer"),
            "initiator_mandate": declare(self.me, "buyer", **self.declared),
        }

    def open(self, **params: Any) -> "Deal":
        init = self.init(**params)
        reply = self.call("/sessions", init)
        assert reply.status_code == 201, reply.text
        return Deal(self, Session(init, reply.json()))


class Deal:
    """The buyer's side of a session. It knows only what has reached it."""

    def __init__(self, buyer: Buyer, session: Session) -> None:
        self.buyer, self.session, self.id = buyer, session, session.id

    def call(
        self, route: str = "", body: Json | None = None, token: str | None = None
    ) -> httpx.Response:
        token = self.buyer.token(session_id=self.id) if token is None else token
        return self.buyer.call(f"/sessions/{self.id}/{route}".rstrip("/"), body, token)

    def send(self, act: Json, token: str | None = None) -> httpx.Response:
        reply = self.call("messages", act, token)
        if reply.is_success and act not in self.session.acts:
            self.session.acts.append(act)
        return reply

    def refresh(self) -> httpx.Response:
        reply = self.call("messages")
        if reply.is_success:
            self.session.acts = reply.json()["messages"]
        return reply

    def draft(self, total: Any, **members: Any) -> Json:
        return self.session.offer(self.buyer.me, total, **members)

    def answer(self, kind: str = "acceptance", **members: Any) -> Json:
        return self.session.act(self.buyer.me, kind, **members)

    def offer(self, total: Any, **members: Any) -> httpx.Response:
        return self.send(self.draft(total, **members))

    def accept(self, **members: Any) -> httpx.Response:
        return self.send(self.answer(**members))

    def follow_up(self, route: str, by: Identity | None = None, **members: Any) -> httpx.Response:
        """A delivery or dispute message. Its `message_id` is its route's name."""
        now = self.buyer.me.when()
        usual: dict[str, Json] = {
            "delivery-notice": {"delivery_timestamp": now},
            "delivery-acknowledged": {
                "delivery_notice_message_id": "delivery-notice",
                "acknowledgment_timestamp": now,
                "accepted": True,
            },
            "dispute-notice": {
                "raised_by": "buyer",
                "dispute_type": "non_delivery",
                "description": "Ten seats are missing",
                "dispute_timestamp": now,
                "evidence_references": [],
            },
            "dispute-resolved": {
                "dispute_notice_message_id": "dispute-notice",
                "resolver_did": (by or self.buyer.me).did,
                "resolution_timestamp": now,
                "resolution_outcome": "buyer_prevails",
            },
        }
        message = {
            "message_type": route.replace("-", "_"),
            "message_id": route,
            "session_id": self.id,
            "protocol_version": self.session.version,
            "transaction_record_hash": self.session.record()["record_hash"],
        }
        return self.call(route, message | usual[route] | members, self.buyer.token(by))
