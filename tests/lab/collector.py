"""A real OTLP receiver, rotel, and a sink that decodes what it passes on."""

import contextlib
import gzip
import socket
import ssl
import subprocess
from collections.abc import Iterable
from dataclasses import dataclass
from importlib.metadata import distribution
from typing import Any

from opentelemetry.proto.collector.metrics.v1.metrics_service_pb2 import ExportMetricsServiceRequest
from opentelemetry.proto.collector.trace.v1.trace_service_pb2 import ExportTraceServiceRequest
from opentelemetry.proto.common.v1.common_pb2 import KeyValue
from opentelemetry.proto.metrics.v1.metrics_pb2 import Metric
from opentelemetry.proto.trace.v1 import trace_pb2

from .gate import free_port
from .lab import Lab
from .server import Exchange
from .waiting import eventually


def attributes(pairs: Iterable[KeyValue]) -> dict[str, Any]:
    return {pair.key: getattr(pair.value, str(pair.value.WhichOneof("value"))) for pair in pairs}


@dataclass
class Span:
    name: str
    kind: str
    trace: str
    id: str
    parent: str
    is_error: bool
    attributes: dict[str, Any]
    resource: dict[str, Any]

    @classmethod
    def of(cls, span: trace_pb2.Span, resource: dict[str, Any]) -> "Span":
        return cls(
            span.name,
            trace_pb2.Span.SpanKind.Name(span.kind).removeprefix("SPAN_KIND_"),
            span.trace_id.hex(),
            span.span_id.hex(),
            span.parent_span_id.hex(),
            span.status.code == trace_pb2.Status.STATUS_CODE_ERROR,
            attributes(span.attributes),
            resource,
        )


class Sink:
    """Takes OTLP over HTTP."""

    def __init__(self, lab: Lab, tls: bool | ssl.SSLContext = False) -> None:
        self.spans: list[Span] = []
        self.metrics: dict[str, Metric] = {}
        self.received = b""
        self.server = lab.server(self._take, tls=tls)
        self.url = f"{'https' if tls else 'http'}://127.0.0.1:{self.server.port}"

    def _take(self, exchange: Exchange) -> None:
        is_packed = exchange.headers["Content-Encoding"] == "gzip"
        body = gzip.decompress(exchange.body) if is_packed else exchange.body
        self.received += body
        if exchange.path == "/v1/traces":
            for source in ExportTraceServiceRequest.FromString(body).resource_spans:
                resource = attributes(source.resource.attributes)
                self.spans += [
                    Span.of(s, resource) for scope in source.scope_spans for s in scope.spans
                ]
        elif exchange.path == "/v1/metrics":
            for origin in ExportMetricsServiceRequest.FromString(body).resource_metrics:
                self.metrics |= {m.name: m for scope in origin.scope_metrics for m in scope.metrics}
        exchange.reply(b"", headers={"Content-Type": "application/x-protobuf"})


class Collector(Sink):
    """Takes OTLP over either protocol, by way of rotel."""

    def __init__(self, lab: Lab) -> None:
        super().__init__(lab)
        self.ports = {"grpc": free_port(), "http/protobuf": free_port()}
        settings = {
            "otlp-grpc-endpoint": f"127.0.0.1:{self.ports['grpc']}",
            "otlp-http-endpoint": f"127.0.0.1:{self.ports['http/protobuf']}",
            "otlp-exporter-endpoint": self.url,
            "otlp-exporter-protocol": "http",
            "batch-timeout": "20ms",
        }
        binary = str(distribution("rotel").locate_file("rotel/rotel-agent"))
        options = [f"--{name}={value}" for name, value in settings.items()]
        process = lab.cleanup.enter_context(subprocess.Popen([binary, "start", *options], env={}))
        lab.cleanup.callback(process.kill)
        eventually(self._listens)

    def _listens(self) -> bool:
        with contextlib.suppress(OSError):
            for port in self.ports.values():
                socket.create_connection(("127.0.0.1", port)).close()
            return True
        return False

    def endpoint(self, protocol: str) -> str:
        return f"http://127.0.0.1:{self.ports[protocol]}"
