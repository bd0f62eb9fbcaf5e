//! Runs the kubelet's probes of the agent, whose ports the fence has closed.
//!
//! Only the verdict goes out, so a probe gives the agent no way to say anything.

use std::collections::HashMap;
use std::net::{IpAddr, SocketAddr};
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result};
use bytes::Bytes;
use http::{Response, StatusCode};
use pingora_core::connectors::ConnectorOptions;
use pingora_core::connectors::http::Connector;
use pingora_core::protocols::ALPN;
use pingora_core::upstreams::peer::HttpPeer;
use pingora_http::RequestHeader;
use serde::Deserialize;

use super::http::text;

pub const VARIABLE: &str = "ATN_GATE_PROBES";
const TIMEOUT: Duration = Duration::from_secs(25);

#[derive(Default)]
pub struct Probes(Option<(HashMap<String, Probe>, Connector)>);

/// A handler, as Kubernetes writes it.
#[derive(Deserialize)]
#[serde(rename_all = "camelCase", rename_all_fields = "camelCase")]
enum Probe {
    TcpSocket {
        port: u16,
    },
    HttpGet {
        port: u16,
        path: Option<String>,
        scheme: Option<String>,
        http_headers: Option<Vec<Header>>,
    },
    Grpc {
        port: u16,
        service: Option<String>,
    },
}

#[derive(Deserialize)]
struct Header {
    name: String,
    value: String,
}

impl Probes {
    /// The connector wants a root even though it checks nothing, and any in `ca_file` will do.
    pub fn from_environment(ca_file: &Path) -> Result<Self> {
        let Ok(text) = std::env::var(VARIABLE) else { return Ok(Self(None)) };
        let mut options = ConnectorOptions::new(1);
        options.ca_file = Some(ca_file.to_string_lossy().into());
        Ok(Self(Some((
            serde_json::from_str(&text).context(VARIABLE)?,
            Connector::new(Some(options)),
        ))))
    }

    pub fn has_liveness(&self) -> bool {
        self.0.iter().flat_map(|(probes, _)| probes.keys()).any(|name| name.ends_with("/liveness"))
    }

    /// Runs the probe at `path`, if there is one. `pod` is where the kubelet reached us.
    pub async fn answer(&self, path: &str, pod: Option<IpAddr>) -> Option<Response<Bytes>> {
        let (probes, connector) = self.0.as_ref()?;
        let run = probes.get(path.strip_prefix("/probes/")?)?.run(connector, pod?.to_canonical());
        Some(match tokio::time::timeout(TIMEOUT, run).await {
            Ok(Ok(true)) => text(StatusCode::OK, "ok"),
            _ => text(StatusCode::SERVICE_UNAVAILABLE, "failed"),
        })
    }
}

impl Probe {
    async fn run(&self, connector: &Connector, pod: IpAddr) -> Result<bool> {
        match self {
            Self::TcpSocket { port } => {
                Ok(tokio::net::TcpStream::connect((pod, *port)).await.is_ok())
            }
            Self::HttpGet { port, path, scheme, http_headers } => {
                let (address, path) =
                    (SocketAddr::new(pod, *port), path.as_deref().unwrap_or_default());
                let path = format!("/{}", path.strip_prefix('/').unwrap_or(path));
                let mut head = RequestHeader::build("GET", path.as_bytes(), None)?;
                head.insert_header("Host", address.to_string())?;
                head.insert_header("User-Agent", "kube-probe/atn-gate")?;
                for Header { name, value } in http_headers.iter().flatten() {
                    head.insert_header(name.clone(), value)?;
                }
                let mut peer =
                    HttpPeer::new(address, scheme.as_deref() == Some("HTTPS"), "localhost".into());
                // The kubelet checks no certificate either.
                (peer.options.verify_cert, peer.options.verify_hostname) = (false, false);
                Ok((200..400).contains(&exchange(connector, &peer, head, None).await?.0))
            }
            Self::Grpc { port, service } => {
                let address = SocketAddr::new(pod, *port);
                let mut head = RequestHeader::build("POST", b"/grpc.health.v1.Health/Check", None)?;
                head.insert_header("Host", address.to_string())?;
                head.insert_header("Content-Type", "application/grpc")?;
                head.insert_header("TE", "trailers")?;
                let mut peer = HttpPeer::new(address, false, String::new());
                peer.options.alpn = ALPN::H2;
                let request = health_check(service.as_deref().unwrap_or_default());
                const SERVING: [u8; 7] = [0, 0, 0, 0, 2, 0x08, 1];
                Ok(exchange(connector, &peer, head, Some(request)).await?.1 == SERVING)
            }
        }
    }
}

/// A gRPC frame with a message whose first field is this text.
fn health_check(service: &str) -> Bytes {
    let (mut message, mut length) = (vec![0x0a], service.len());
    while length >= 0x80 {
        message.push(length as u8 | 0x80);
        length >>= 7;
    }
    message.push(length as u8);
    message.extend(service.bytes());
    [&[0][..], &(message.len() as u32).to_be_bytes(), &message].concat().into()
}

/// Returns the status and, for a request with a body, the start of the reply's.
async fn exchange(
    connector: &Connector,
    peer: &HttpPeer,
    head: RequestHeader,
    body: Option<Bytes>,
) -> Result<(u16, Vec<u8>)> {
    let (mut session, _) = connector.get_http_session(peer).await?;
    session.write_request_header(Box::new(head)).await?;
    if let Some(body) = &body {
        session.write_request_body(body.clone(), true).await?;
    }
    session.finish_request_body().await?;
    session.read_response_header().await?;
    let (status, mut reply) =
        (session.response_header().map_or(0, |reply| reply.status.as_u16()), Vec::new());
    while body.is_some() && reply.len() < 64 {
        let Some(piece) = session.read_response_body().await? else { break };
        reply.extend_from_slice(&piece);
    }
    Ok((status, reply))
}
