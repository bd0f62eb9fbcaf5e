"""The same legs, plain or TLS, through each proxy."""

from . import gates, litellm, valkey
from .load import Route
from .peers import PEERS, Hop
from .results import DIRECT, LITELLM, METERED, VALKEY
from .rig import HOST, Rig


def outbound(rig: Rig, proxy: str, tls: bool = False) -> Route:
    upstream, ca = (rig.tls_port, rig.pki.ca) if tls else (rig.plain_port, None)
    if proxy == DIRECT:
        return Route(upstream, ca=ca)
    if proxy in PEERS:
        hop = Hop(upstream, tls_in=tls, tls_out=tls)
        return Route(hop.port, [PEERS[proxy](rig, hop)], ca=ca)
    if proxy == LITELLM:
        return litellm.route(rig)
    if proxy in (METERED, VALKEY):
        gate = gates.metering(rig, upstream, valkey.start(rig) if proxy == VALKEY else None)
    else:
        gate = gates.forwarding(rig, upstream)
    authority = f"{HOST}:{upstream}"
    return Route(gate.port, [gate.process], authority, gate.ca if tls else None, is_proxied=True)


def intercepted(rig: Rig, proxy: str) -> Route:
    return outbound(rig, proxy, tls=True)


def inbound(rig: Rig, proxy: str) -> Route:
    if proxy == DIRECT:
        return Route(rig.plain_port)
    if proxy in PEERS:
        hop = Hop(rig.plain_port, tls_in=True)
        return Route(hop.port, [PEERS[proxy](rig, hop)], ca=rig.pki.ca)
    agents = gates.Agents(rig)
    callee = agents.callee()
    headers = {"atn-session-token": agents.session_token()}
    return Route(agents.port, [callee.process], agents.authority, rig.pki.ca, headers=headers)


def paired(rig: Rig, proxy: str) -> Route:
    if proxy == DIRECT:
        return Route(rig.plain_port)
    if proxy in PEERS:
        far = Hop(rig.plain_port, tls_in=True)
        near = Hop(far.port, tls_out=True)
        return Route(near.port, [PEERS[proxy](rig, hop) for hop in (far, near)])
    agents = gates.Agents(rig)
    callee, caller = agents.callee(), agents.caller()
    return Route(caller.port, [callee.process, caller.process], agents.authority, is_proxied=True)
