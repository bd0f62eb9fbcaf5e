"""A buyer and a seller with a gate before either or both, and a person who approves."""

import contextlib
import json

from checks import assert_refused

from lab import cli, eventually
from lab.clock import Clock
from lab.valkey import Valkey
from parties import a2cn_parties, concordia, oap
from parties.identity import Identity
from peer import jose

# In cents.
SMALL, THRESHOLD, LARGE, CAP = 50_000, 98_765, 110_000, 123_456
MANDATE = {
    "currency": "USD",
    "max_commitment": "1234.56",
    "approval_above": "987.65",
    "deal_types": ["saas_renewal", "pricing"],
    "oap": {"amount": oap.AMOUNT},
}
WIDE = MANDATE | {"max_commitment": "90000.00", "approval_above": "80000.00"}
PAYMENT = {
    "id": "payment-init",
    "actions": ["offer", "accept"],
    "resources": ["deal:*"],
    "effects": "mutating",
}


class Person(Identity):
    def __init__(self, lab, name="approver", did=""):
        super().__init__(lab.key(name), did)
        self.lab, self.file = lab, lab.folder / f"{name}.jwk"

    def answer(self, gate, question, *options, verb="approve"):
        return gate.command(verb, question, "--key", self.file, "--json", *options)

    def approve(self, gate, question, *options, verb="approve"):
        """Returns the receipt."""
        done = self.answer(gate, question, *options, verb=verb)
        assert done.returncode == 0, done.stderr
        return json.loads(done.stdout)

    def deny(self, gate, question, *options):
        return self.approve(gate, question, *options, verb="deny")

    def receipt(self, subject, **changes):
        return self.seal(concordia.receipt(self, subject, **changes))

    def hand_in(self, gate, question, receipt):
        return gate.command(
            "approve", question, "--receipt", self.lab.write("receipt.json", receipt)
        )


class Market:
    """`gate` holds `MANDATE` for `side`. With `peer`, the other side has a gate of that policy."""

    def __init__(self, lab, api, side="buyer", peer=None, clock=False, dids=(), **policy):
        self.person = Person(lab)
        usual = {"approvers": [self.person.did], "approvals": {"hold": "0s"}}
        policy = {"mandate": MANDATE, **usual, **policy}
        buyer, seller = dids or (Identity(jose.new_key("ES256")), Identity())
        if clock:
            self.clock = Clock(lab.folder)
            policy["env"] = self.clock.env
            buyer.time = seller.time = self.clock.time
        parties = {"a2cn": a2cn_parties, "oap": oap}[api]
        self.seller = parties.Seller(seller, buyer)
        self.server = lab.server(self.seller, tls=side == "buyer" and peer is None)
        routes = [{"match": "/", "api": api}]

        if peer is not None:
            peer = {"mandate": WIDE, **usual, **peer}
            ours, theirs = (policy, peer) if side == "buyer" else (peer, policy)
            trust = [lab.pin("a", grant=["*"])]
            theirs = {"capabilities": [PAYMENT], "routes": routes, "trust": trust, **theirs}
            callee = lab.agent("b", self.server, **theirs)
            caller = lab.caller("a", "b", {"request": ours.pop("request", [PAYMENT["id"]])}, **ours)
            self.gate, self.peer = (caller, callee) if side == "buyer" else (callee, caller)
            client, url = caller.client, lab.origin("b")
        elif side == "buyer":
            url = f"https://site.test:{self.server.port}"
            self.gate = lab.gate(**{"egress": {"allow": [{"to": url, "api": api}]}, **policy})
            client = self.gate.client
        else:
            public = {"public": ["/{rest...}"]}
            self.gate = lab.agent("b", self.server, agent=public, routes=routes, **policy)
            client, url = lab.direct("b"), ""
        self.buyer = parties.Buyer(buyer, seller.did, client, url)

    def offered(self, total=SMALL, **params):
        """A deal in which the buyer has made the first offer."""
        deal = self.buyer.open(**params)
        passed(deal.offer(total))
        return deal

    def countered(self, total=SMALL, opening=1000, **params):
        """A deal in which the buyer has seen the seller's counteroffer."""
        deal = self.offered(opening, **params)
        self.seller.offer(deal, total)
        passed(deal.refresh())
        return deal

    def agreed(self, total=SMALL, **params):
        deal = self.countered(total, **params)
        passed(deal.accept())
        return deal

    @contextlib.contextmanager
    def unheard(self):
        """Nothing that is sent in this block may reach the seller."""
        before = len(self.server.seen)
        yield
        assert [request.body for request in self.server.seen[before:]] == []

    def bodies(self):
        return [request.json() for request in self.server.seen if request.body]


def passed(reply):
    assert reply.is_success, reply.text
    return reply.json()


def assert_stopped(reply, code, native=None, mentioning=""):
    """A refusal that both the gate's clients and A2CN's can read."""
    status = {"protocol_violation": 409, "malformed": 400}.get(code, 403)
    assert (reply.status_code, reply.headers.get("ATN-Denied")) == (status, code), reply.text
    problem = reply.json()
    assert problem["code"] == code
    members = {"code", "message", "detail", "timestamp", "session_id", "message_id"}
    assert set(problem["error"]) == members
    assert native in (None, problem["error"]["code"]), reply.text
    assert mentioning in problem["detail"]


def assert_beyond(reply, mentioning=""):
    assert_stopped(reply, "mandate_exceeded", "MANDATE_INVALID", mentioning)


def assert_violates(reply, native, mentioning=""):
    code = "malformed" if native == "INVALID_REQUEST" else "protocol_violation"
    assert_stopped(reply, code, native, mentioning)


def assert_no_figures(*texts):
    for figure in ("1234.56", "123456", "987.65"):
        assert figure not in " ".join(map(str, texts))


def asked(reply):
    """The id of the question for which a request was refused."""
    if "error" in reply.text and "error" in reply.json():
        assert_stopped(reply, "approval_required")
    else:
        assert_refused(reply, "approval_required")
    return reply.json()["approval_id"]


def waiting(gate):
    return [question["id"] for question in gate.status()["approvals"]]


def logged(gate, kind, count=1):
    """The audit log's lines of one type, once it has at least so many."""

    def enough():
        lines = map(json.loads, (gate.state / "audit.jsonl").read_text().split("\n")[:-1])
        found = [line for line in lines if line["type"] == kind]
        return len(found) >= count and found

    return eventually(enough)


def assert_log_sound(gate):
    gate.stop()
    done = gate.command("audit", "verify")
    assert done.returncode == 0, done.stdout + done.stderr


def verify(lab, artifact, *keys, offer=None, at=None):
    """What `atn-gate verify` says, given these JWKs or DID documents."""
    options = ["--at", at] if at else []
    options += ["--offer", lab.write("offer.json", offer)] if offer else []
    for number, key in enumerate(keys):
        options += ["--key", lab.write(f"key-{number}.json", key)]
    done = cli("verify", lab.write("artifact.json", artifact), "--json", *options)
    assert done.stdout, done.stderr
    report = json.loads(done.stdout)
    assert done.returncode == (0 if report["valid"] else 1)
    return report


def shared_store(lab):
    """The keys of a policy that put its state in a new Valkey."""
    valkey = Valkey(lab.folder)
    lab.cleanup.callback(valkey.stop)
    return valkey.policy()
