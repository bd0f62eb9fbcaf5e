"""The other proxies: one worker, kept-alive upstreams, no buffering of bodies, an access log."""

import json
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from .rig import HOST, Process, Rig, free_port

CONNECTIONS = 6000


@dataclass
class Hop:
    upstream: int
    tls_in: bool = False
    tls_out: bool = False
    port: int = field(default_factory=free_port)


def nginx(rig: Rig, hop: Hop) -> Process:
    (prefix := rig.new_path("nginx")).mkdir()
    kinds = ("client_body", "proxy", "fastcgi", "uwsgi", "scgi")
    config = f"""
        daemon off; master_process off; pid nginx.pid; error_log stderr;
        events {{ worker_connections {2 * CONNECTIONS}; }}
        http {{
            {" ".join(f"{kind}_temp_path {kind};" for kind in kinds)}
            access_log access.log combined buffer=64k flush=1s;
            keepalive_requests 100000000; client_max_body_size 0;
            upstream site {{
                server 127.0.0.1:{hop.upstream}; keepalive 128; keepalive_requests 100000000;
            }}
            server {{
                listen 127.0.0.1:{hop.port} {"ssl" if hop.tls_in else ""};
                ssl_protocols TLSv1.3;
                ssl_certificate {rig.pki.cert}; ssl_certificate_key {rig.pki.key};
                location / {{
                    proxy_pass {"https" if hop.tls_out else "http"}://site;
                    proxy_http_version 1.1; proxy_set_header Connection "";
                    proxy_buffering off; proxy_request_buffering off;
                    proxy_ssl_protocols TLSv1.3; proxy_ssl_verify on; proxy_ssl_name {HOST};
                    proxy_ssl_trusted_certificate {rig.pki.ca};
                }}
            }}
        }}"""
    command = ["nginx", "-p", prefix, "-e", "stderr", "-c", rig.write("nginx.conf", config)]
    return rig.start(rig.new_path("nginx.log"), command, hop.port)


def haproxy(rig: Rig, hop: Hop) -> Process:
    identity = rig.write("haproxy.pem", rig.pki.cert.read_text() + rig.pki.key.read_text())
    verified = f"ssl verify required ca-file {rig.pki.ca} verifyhost {HOST}"
    config = f"""
        global
            nbthread 1
            maxconn {CONNECTIONS}
            log stdout format raw local0
        listen site
            mode http
            log global
            option httplog
            option dontlognull
            # Or each chunk of a stream waits up to 200 ms for the next.
            option http-no-delay
            http-reuse always
            timeout connect 10s
            timeout client 5m
            timeout server 5m
            bind 127.0.0.1:{hop.port} {f"ssl crt {identity}" if hop.tls_in else ""}
            server site 127.0.0.1:{hop.upstream} {verified if hop.tls_out else ""}
    """.rstrip(" ")
    command = ["haproxy", "-db", "-f", rig.write("haproxy.cfg", config)]
    return rig.start(rig.new_path("haproxy.log"), command, hop.port)


def envoy(rig: Rig, hop: Hop) -> Process:
    def extension(kind: str, **config: object) -> dict[str, Any]:
        typed = {"@type": f"type.googleapis.com/envoy.extensions.{kind}", **config}
        return {"name": kind, "typed_config": typed}

    def address(port: int) -> dict[str, Any]:
        return {"address": {"socket_address": {"address": "127.0.0.1", "port_value": port}}}

    def tls(side: str, **context: object) -> dict[str, Any]:
        context["tls_params"] = {"tls_maximum_protocol_version": "TLSv1_3"}
        return extension(f"transport_sockets.tls.v3.{side}TlsContext", common_tls_context=context)

    route = {"match": {"prefix": "/"}, "route": {"cluster": "site", "timeout": "0s"}}
    log = str(rig.new_path("envoy-access.log"))
    manager = extension(
        "filters.network.http_connection_manager.v3.HttpConnectionManager",
        stat_prefix="site",
        generate_request_id=False,
        access_log=[extension("access_loggers.file.v3.FileAccessLog", path=log)],
        route_config={"virtual_hosts": [{"name": "site", "domains": ["*"], "routes": [route]}]},
        http_filters=[extension("filters.http.router.v3.Router")],
    )
    chain: dict[str, Any] = {"filters": [manager]}
    limits = dict.fromkeys(("max_connections", "max_pending_requests", "max_requests"), CONNECTIONS)
    endpoints = [{"lb_endpoints": [{"endpoint": address(hop.upstream)}]}]
    cluster: dict[str, Any] = {
        "name": "site",
        "circuit_breakers": {"thresholds": [limits]},
        "load_assignment": {"cluster_name": "site", "endpoints": endpoints},
    }
    if hop.tls_in:
        files = {"certificate_chain": rig.pki.cert, "private_key": rig.pki.key}
        identity = {name: {"filename": str(path)} for name, path in files.items()}
        chain["transport_socket"] = tls("Downstream", tls_certificates=[identity])
    if hop.tls_out:
        trust = {"trusted_ca": {"filename": str(rig.pki.ca)}}
        cluster["transport_socket"] = tls("Upstream", validation_context=trust)
    listener = {**address(hop.port), "filter_chains": [chain]}
    config = {"static_resources": {"listeners": [listener], "clusters": [cluster]}}
    path = rig.write("envoy.json", json.dumps(config))
    command = ["envoy", "-c", path, "--concurrency", 1, "--disable-hot-restart", "-l", "warn"]
    return rig.start(rig.new_path("envoy.log"), command, hop.port)


def pingora(rig: Rig, hop: Hop, program: str = "bare-pingora") -> Process:
    settings = {
        "listen": f"127.0.0.1:{hop.port}",
        "identity": [str(rig.pki.cert), str(rig.pki.key)] if hop.tls_in else None,
        "upstream": f"127.0.0.1:{hop.upstream}",
        "upstream_name": HOST if hop.tls_out else None,
        "ca": str(rig.pki.ca),
        "access_log": str(rig.new_path("pingora-access.log")),
    }
    return rig.start(rig.new_path("pingora.log"), [program, json.dumps(settings)], hop.port)


PEERS: dict[str, Callable[[Rig, Hop], Process]] = {
    "sessions": lambda rig, hop: pingora(rig, hop, "pingora-sessions"),
    "pingora": pingora,
    "nginx": nginx,
    "haproxy": haproxy,
    "envoy": envoy,
}
