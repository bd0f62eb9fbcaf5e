//! What a pod's gate does when it cannot start again.
//!
//! The kubelet probes the agent by way of the gate, and would kill a healthy agent if the gate only
//! exited. So it lets nothing pass, says that it is not ready, runs the probes, and tries again.

use std::convert::Infallible;
use std::net::{Ipv4Addr, Ipv6Addr};
use std::os::unix::process::CommandExt;
use std::process::Command;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use bytes::Bytes;
use http::{Request, StatusCode};
use tokio::net::TcpListener;

use crate::admin::http::{answer, text};
use crate::admin::probes::Probes;
use crate::policy::Listen;
use crate::server::{bind, next_connection};

const RETRY: Duration = Duration::from_secs(10);

/// The fence leaves such a port open, so an agent that took it could talk past the gate.
pub fn occupy(listener: TcpListener) {
    tokio::spawn(async move {
        loop {
            next_connection(&listener).await;
        }
    });
}

pub fn everywhere(name: &str, port: u16) -> Result<TcpListener> {
    bind(name, (Ipv6Addr::UNSPECIFIED, port).into())
        .or_else(|_| bind(name, (Ipv4Addr::UNSPECIFIED, port).into()))
}

/// Ends by starting this program afresh in the same process.
pub async fn stand_by(probes: Probes, why: &anyhow::Error) -> Result<Infallible> {
    tracing::error!(event = "standing_by", detail = format!("{why:#}"));
    let ports = [Listen::default().inbound.port(), Listen::HTTP_PORT_OF_POD];
    ports.into_iter().filter_map(|port| everywhere("inbound", port).ok()).for_each(occupy);
    let (listener, probes) = (everywhere("health", Listen::HEALTH.port())?, Arc::new(probes));
    tokio::spawn(async move {
        loop {
            let (stream, probes) = (next_connection(&listener).await.0, probes.clone());
            let local = stream.local_addr().ok().map(|address| address.ip());
            tokio::spawn(answer(stream, 0, move |request: Request<Bytes>| async move {
                match (probes.answer(request.uri().path(), local).await, request.uri().path()) {
                    (Some(reply), _) => reply,
                    (None, "/livez") => text(StatusCode::OK, "ok"),
                    _ => {
                        text(StatusCode::SERVICE_UNAVAILABLE, "the gate cannot start; see its log")
                    }
                }
            }));
        }
    });
    tokio::time::sleep(RETRY).await;
    Err(Command::new(std::env::current_exe()?).args(std::env::args_os().skip(1)).exec().into())
}
