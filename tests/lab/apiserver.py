"""Stands in for Kubernetes' API server: its objects, service-account tokens and TokenReview.

It follows the API reference for TokenReview v1, and "Managing Service Accounts" for what a token
is bound to. TokenReview is all that it serves; tests put objects in directly.
"""

import copy
import json
import ssl
import subprocess
import time
import uuid
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from jwcrypto import jwk, jws
from jwcrypto.common import JWException

from .server import Exchange, Server

Object = dict[str, Any]

# The issuer of every token, and the audience of one that is meant for the API server itself.
AUDIENCE = "https://kubernetes.default.svc.cluster.local"
GROUP = "authentication.k8s.io"
REVIEWS = f"/apis/{GROUP}/v1/tokenreviews"
NODE = {"name": "node", "uid": str(uuid.uuid4())}

# The built-in role for those who review tokens.
AUTH_DELEGATOR = {
    "kind": "ClusterRole",
    "metadata": {"name": "system:auth-delegator"},
    "rules": [{"apiGroups": [GROUP], "resources": ["tokenreviews"], "verbs": ["create"]}],
}


class InvalidToken(Exception):
    pass


class ApiServer:
    """`env` leads a client here, and `reviews` has the spec of each review that it answered."""

    def __init__(self, folder: Path, host: str = "127.0.0.1", port: int = 0) -> None:
        folder.mkdir(exist_ok=True)
        self.ca = folder / "ca.crt"
        self.key = jwk.JWK.generate(kty="EC", crv="P-256")
        self.objects: dict[tuple[str, str | None, str], Object] = {}
        self.reviews: list[Object] = []
        self.apply(AUTH_DELEGATOR)
        self.server = Server(self._answer, _certify(folder, host), port, host)
        self.env = {
            "KUBERNETES_SERVICE_HOST": host,
            "KUBERNETES_SERVICE_PORT": str(self.server.port),
        }

    def close(self) -> None:
        self.server.close()

    def apply(self, item: Object) -> Object:
        """The object as it is stored. It keeps its uid until it is deleted."""
        item = copy.deepcopy(item)
        metadata = item["metadata"]
        key = item["kind"], metadata.get("namespace"), metadata["name"]
        before = self.objects.get(key)
        metadata["uid"] = before["metadata"]["uid"] if before else str(uuid.uuid4())
        self.objects[key] = item
        return item

    def get(self, kind: str, namespace: str | None, name: str) -> Object:
        return self.objects[kind, namespace, name]

    def every(self, kind: str) -> list[Object]:
        return [item for item in list(self.objects.values()) if item["kind"] == kind]

    def delete(self, kind: str, namespace: str | None, name: str) -> None:
        del self.objects[kind, namespace, name]

    def token(
        self,
        namespace: str,
        account: str,
        audiences: Sequence[str] = (AUDIENCE,),
        pod: str | None = None,
        seconds: float = 3600,
    ) -> str:
        """As a TokenRequest, but it makes the account and the pod if they are missing."""

        def reference(kind: str, name: str) -> Object:
            metadata = {"namespace": namespace, "name": name}
            item = self.objects.get((kind, namespace, name))
            item = item or self.apply({"kind": kind, "metadata": metadata})
            return {"name": name, "uid": item["metadata"]["uid"]}

        bound = {"namespace": namespace, "serviceaccount": reference("ServiceAccount", account)}
        if pod:
            bound |= {"pod": reference("Pod", pod), "node": NODE}
        now = int(time.time())
        claims = {
            "iss": AUDIENCE,
            "sub": f"system:serviceaccount:{namespace}:{account}",
            "aud": list(audiences),
            "iat": now,
            "nbf": now,
            "exp": int(now + seconds),
            "jti": str(uuid.uuid4()),
            "kubernetes.io": bound,
        }
        token = jws.JWS(json.dumps(claims))
        token.add_signature(self.key, protected={"alg": "ES256", "kid": self.key.thumbprint()})
        return str(token.serialize(compact=True))

    def reviewer(self, folder: Path, namespace: str = "gates", account: str = "issuer") -> Path:
        """Lets an account review tokens, and fills `folder` as the kubelet would for its pod."""
        binding = {
            "kind": "ClusterRoleBinding",
            "metadata": {"name": account},
            "roleRef": {"kind": "ClusterRole", "name": "system:auth-delegator"},
            "subjects": [{"kind": "ServiceAccount", "namespace": namespace, "name": account}],
        }
        self.apply(binding)
        folder.mkdir(exist_ok=True)
        (folder / "token").write_text(self.token(namespace, account, pod=account))
        (folder / "ca.crt").write_bytes(self.ca.read_bytes())
        (folder / "namespace").write_text(namespace)
        return folder

    def _authenticate(self, token: str, audiences: Sequence[str]) -> Object:
        """The status of a review that succeeds."""
        signed = jws.JWS()
        try:
            signed.deserialize(token, self.key, "ES256")
        except JWException:
            raise InvalidToken("invalid bearer token") from None
        claims = json.loads(signed.payload)
        if claims["exp"] <= time.time():
            raise InvalidToken("service account token has expired")
        if not (shared := [audience for audience in audiences if audience in claims["aud"]]):
            raise InvalidToken(f"token audiences {claims['aud']} is invalid for {audiences}")

        bound = claims["kubernetes.io"]
        namespace = bound["namespace"]
        for kind in ["ServiceAccount", "Pod"]:
            if reference := bound.get(kind.lower()):
                item = self.objects.get((kind, namespace, reference["name"]))
                if not item or item["metadata"]["uid"] != reference["uid"]:
                    raise InvalidToken("service account token has been invalidated")

        extra = {"credential-id": f"JTI={claims['jti']}"}
        for kind in bound.keys() & {"pod", "node"}:
            extra |= {f"{kind}-{field}": value for field, value in bound[kind].items()}
        accounts = "system:serviceaccounts"
        user = {
            "username": claims["sub"],
            "uid": bound["serviceaccount"]["uid"],
            "groups": [accounts, f"{accounts}:{namespace}", "system:authenticated"],
            "extra": {f"authentication.kubernetes.io/{k}": [value] for k, value in extra.items()},
        }
        return {"authenticated": True, "user": user, "audiences": shared}

    def _may_review(self, user: Object) -> bool:
        """A TokenReview has no namespace, so a RoleBinding cannot grant it."""

        def is_user(subject: Object) -> bool:
            if subject["kind"] == "Group":
                return subject["name"] in user["groups"]
            account = "system:serviceaccount:{namespace}:{name}"
            name = account.format(**subject) if subject["kind"] == "ServiceAccount" else None
            return bool(user["username"] == (name or subject["name"]))

        needed = {"apiGroups": GROUP, "resources": "tokenreviews", "verbs": "create"}
        return any(
            all({value, "*"} & set(rule.get(field, [])) for field, value in needed.items())
            for binding in self.every("ClusterRoleBinding")
            if any(map(is_user, binding["subjects"]))
            for role in self.every("ClusterRole")
            if role["metadata"]["name"] == binding["roleRef"]["name"]
            for rule in role["rules"]
        )

    def _answer(self, exchange: Exchange) -> None:
        def fail(code: int, reason: str, message: str) -> None:
            status = {"kind": "Status", "apiVersion": "v1", "metadata": {}, "status": "Failure"}
            exchange.reply({**status, "message": message, "reason": reason, "code": code}, code)

        caller = {"username": "system:anonymous", "groups": ["system:unauthenticated"]}
        scheme, _, bearer = exchange.headers.get("Authorization", "").partition(" ")
        if scheme.lower() == "bearer":
            try:
                caller = self._authenticate(bearer, [AUDIENCE])["user"]
            except InvalidToken:
                return fail(401, "Unauthorized", "Unauthorized")
        is_review = (exchange.method, exchange.path.partition("?")[0]) == ("POST", REVIEWS)
        if not (is_review and self._may_review(caller)):
            action = 'create resource "tokenreviews"' if is_review else f"reach {exchange.path}"
            return fail(403, "Forbidden", f'User "{caller["username"]}" cannot {action}')
        if exchange.headers.get_content_type() != "application/json":
            return fail(415, "UnsupportedMediaType", "the body is in an unknown format")

        envelope = {"kind": "TokenReview", "apiVersion": f"{GROUP}/v1"}
        try:
            review = envelope | exchange.json()
        except (TypeError, ValueError):
            return fail(400, "BadRequest", "the body is not a JSON object")
        if not envelope.items() <= review.items():
            return fail(400, "BadRequest", "the body cannot be handled as a TokenReview")
        if not (spec := review.get("spec", {})).get("token"):
            return fail(400, "BadRequest", "token is required for TokenReview in authentication")

        self.reviews.append(spec)
        try:
            status = self._authenticate(spec["token"], spec.get("audiences") or [AUDIENCE])
        except InvalidToken as error:
            # A bad token is no error of the request, and Go leaves `authenticated: false` out.
            status = {"user": {}, "error": str(error)}
        return exchange.reply({**envelope, "metadata": {}, "spec": spec, "status": status}, 201)


def _certify(folder: Path, address: str) -> ssl.SSLContext:
    """Clients in a cluster know the API server by its address, under a CA of the cluster's own."""

    def issue(name: str, *options: str) -> None:
        command = ["openssl", "req", "-x509", "-config", "/dev/null", "-subj", f"/CN={name}"]
        key = ["-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256", "-nodes"]
        files = ["-keyout", f"{name}.key", "-out", f"{name}.crt"]
        subprocess.run(
            [*command, *key, *files, *options], cwd=folder, capture_output=True, check=True
        )

    is_ca = ["-addext", "basicConstraints=critical,CA:TRUE", "-addext", "keyUsage=keyCertSign"]
    issue("ca", *is_ca, "-addext", "subjectKeyIdentifier=hash")
    names = f"IP:{address},DNS:kubernetes.default.svc,DNS:kubernetes.default.svc.cluster.local"
    issue("apiserver", "-CA", "ca.crt", "-CAkey", "ca.key", "-addext", f"subjectAltName={names}")
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(folder / "apiserver.crt", folder / "apiserver.key")
    return context
