"""One agent's Index and artifacts, and the checks on another's."""

import hashlib
import json
from collections.abc import Callable
from pathlib import Path
from typing import Any

from jwcrypto.jwk import JWK

from . import jose
from .jose import Json

SCHEMAS = Path(__file__).parents[2] / "policies/schemas"

# An artifact's name in the Index, its name in messages, and its version.
KINDS = [
    ("manifest", "capability", "atn-capability-1"),
    ("delegation", "delegation", "atn-delegation-1"),
    ("provenance", "provenance", "atn-provenance-1"),
]


def capability(name: str = "data-read", **changes: Any) -> Json:
    document = (SCHEMAS / f"{name}.json").read_bytes()
    digest = "sha256:" + hashlib.sha256(document).hexdigest()
    return {
        "id": name,
        "schema": {"url": f"urn:atn-gate:schema:{name}:1", "digest": digest},
        "actions": json.loads(document)["actions"],
        "resources": ["*"],
        "effects": "mutating",
        "external_calls": "free",
        "sub_invocations": "same_scope",
        "persistence": "none",
        "resource_bounds": {"max_duration_seconds": 600},
        **changes,
    }


def link(issuer: JWK, subject: str, scope: list[str], **more: Any) -> Json:
    dates = {"issued_at": jose.when(-5), "valid_until": jose.when(3600)}
    content = {"issuer": jose.did(issuer), "subject": subject, "scope": scope, **dates, **more}
    return {**content, "signature": jose.sign(issuer, content)}


class Party:
    """`edits` changes a document before it is signed, and `signers` signs it with another key."""

    def __init__(self, agent_id: str, key: JWK) -> None:
        self.id, self.key = agent_id, key
        self.origin = "/".join(agent_id.split("/")[:3])
        self.capabilities = [capability("data-read"), capability("task-execute")]
        self.chain = [link(key, f"agent:{agent_id}", ["*"])]
        self.routes: list[Json] | None = None
        self.edits: dict[str, Callable[[Json], object]] = {}
        self.signers: dict[str, JWK] = {}
        # Without these, it uses none of the members that the profile adds to the draft.
        self.uses_extensions = True
        self.omits: list[str] = []
        self.artifacts: dict[str, str] = {}
        self.index: Json = {}

    def sign(self, name: str, claims: Json, **header: Any) -> str:
        claims = json.loads(json.dumps(claims))
        self.edits.get(name, lambda _: None)(claims)
        return jose.sign(self.signers.get(name, self.key), claims, **header)

    def publish(self) -> None:
        dates = {"issued_at": jose.when(-5), "valid_until": jose.when(3600)}
        contents: dict[str, Json] = {
            "manifest": {"capabilities": self.capabilities, "refusals": [], **dates},
            "delegation": {"chain": self.chain},
            "provenance": dates,
        }
        entry: Json = {
            "id": self.id,
            "key": jose.public(self.key),
            "handshake_endpoint": f"{self.origin}/hs",
        }
        for kind, _, version in (row for row in KINDS if row[0] not in self.omits):
            claims = {"v": version, "agent_id": self.id, **contents[kind]}
            self.artifacts[kind] = self.sign(kind, claims)
            entry[f"{kind}_url"] = f"{self.origin}/{kind}.jws"
            if self.uses_extensions:
                entry[f"{kind}_digest"] = jose.digest(self.artifacts[kind])
        if self.routes is not None:
            entry["routes"] = self.routes
        index = {
            "v": "atn1",
            "origin": self.origin,
            "issued_at": jose.when(-5),
            "not_after": jose.when(3600),
            "agents": [entry],
        }
        signer = self.signers.get("index", self.key)
        hint = {"jwk": jose.public(signer)} if self.uses_extensions else {}
        self.index = jose.flattened(self.sign("index", index, **hint))

    def document(self, path: str) -> bytes | None:
        if path == "/.well-known/atn":
            return json.dumps(self.index).encode()
        artifact = self.artifacts.get(path.removeprefix("/").removesuffix(".jws"))
        return artifact.encode() if artifact else None

    def introduction(self) -> Json:
        references = {}
        for kind, role, _ in (row for row in KINDS if row[0] not in self.omits):
            jws = self.artifacts[kind]
            inline = {"jws": jws} if self.uses_extensions else {}
            url = f"{self.origin}/{kind}.jws"
            references[role] = {"url": url, "digest": jose.digest(jws), **inline}
        return {"agent_id": self.id, "artifacts": references}

    def message(self, kind: str, **claims: Any) -> str:
        envelope = {"v": "ath1", "type": kind, "nonce": jose.nonce(), "timestamp": jose.when()}
        return self.sign(kind, {**envelope, **claims})


def check_introduction(introduction: Json, key: JWK) -> dict[str, Json]:
    """Verifies the artifacts that a message brings, and returns their claims."""
    claims = {}
    for kind, role, version in (row for row in KINDS if row[1] in introduction["artifacts"]):
        reference = introduction["artifacts"][role]
        assert jose.digest(reference["jws"]) == reference["digest"]
        claims[kind] = jose.verify(reference["jws"], key)
        assert (claims[kind]["v"], claims[kind]["agent_id"]) == (version, introduction["agent_id"])
    return claims


def digests(initiator: Json, responder: Json) -> Json:
    sides = {"initiator": initiator, "responder": responder}
    return {
        f"{side}_{role}": reference["digest"]
        for side, introduction in sides.items()
        for role, reference in introduction["artifacts"].items()
    }
