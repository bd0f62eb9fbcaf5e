//! A tunnel: intercepted, or left opaque where the policy says so.

use std::io;
use std::sync::Arc;

use tokio::time::timeout;

use super::connection::{self, OpenTunnel};
use super::shutdown::ShutdownWatch;
use super::sniff::{Opening, read_opening};
use crate::atn::url::{Host, Origin, Scheme};
use crate::decide::{Call, Code, Refusal, Tunnel};
use crate::gate::{Core, Direction, Gate, RequestInfo, Source, ask, tunnel};
use crate::net::tls::{Authority, HANDSHAKE_TIMEOUT};
use crate::net::{Failure, Socket};
use crate::policy::{Mode, Policy};

/// How the agent came to a tunnel.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Entry {
    Connect,
    /// It dialled an address, which says less about where it is going than SNI or `Host` do.
    Captured,
}

/// Serves the agent's tunnels.
pub struct Interceptor {
    pub core: Arc<Core>,
    pub authority: Authority,
    pub shutdown: ShutdownWatch,
}

impl Interceptor {
    /// A refusal is answered inside the tunnel, where the agent's HTTP client can read it; nothing
    /// has been looked up or dialled by then.
    pub async fn serve(&self, tunnel: OpenTunnel, entry: Entry) {
        let OpenTunnel { mut origin, mut socket, seat, in_flight } = tunnel;
        let gate = self.core.latest();
        let opening =
            timeout(HANDSHAKE_TIMEOUT, read_opening(&mut socket)).await.unwrap_or(Ok(Opening::Raw));
        if let (Ok(Opening::Tls(Some(named))), Entry::Captured) = (&opening, entry) {
            origin.host = named.clone();
        }
        let mut info = RequestInfo::new(&gate.journal, Direction::Outbound);
        info.call = Some(Call::tunnel(&origin));
        info.is_silent = !socket.has_spoken();
        let unusable = |why: &dyn std::fmt::Display| {
            info.log_refusal(
                "refuse",
                &Code::Malformed.because(format!("the tunnel is unusable: {why}")),
            );
        };
        let opening = match opening {
            Ok(opening) => opening,
            Err(error) if error.kind() == io::ErrorKind::InvalidData => return unusable(&error),
            // It may have given up waiting for a server that speaks first.
            Err(_)
                if entry == Entry::Captured
                    && info.is_silent
                    && !gate.policy.could_allow(&origin.host) =>
            {
                Opening::Raw
            }
            Err(_) => return,
        };

        let kind = tunnel::kind(&gate, &origin).await;
        let source = match &opening {
            Opening::Tls(Some(named)) if *named != origin.host => {
                let detail =
                    format!("the CONNECT is for {}, but TLS asks for {named}", origin.host);
                Source::RefusedTunnel(origin.clone(), Code::Malformed.because(detail))
            }
            _ if is_opaque(&gate.policy, kind, &opening, socket.has_spoken()) => {
                match tunnel::open(&gate, &info, &origin).await {
                    Ok(passthrough) => {
                        drop(in_flight);
                        return passthrough.run(socket).await;
                    }
                    Err(Failure::Refused(refusal)) if !matches!(opening, Opening::Raw) => {
                        // A client that pins its server's certificate will never read this refusal.
                        info.log_refusal("refuse", &refusal);
                        Source::RefusedTunnel(origin.clone(), refusal)
                    }
                    Err(failure) => return info.log_failure("refuse", &failure),
                }
            }
            Opening::Raw => {
                let place = format!("{}:{}", origin.host, origin.port);
                let detail =
                    format!("this is neither TLS nor HTTP; list {place} under egress.internal");
                let remedy = Tunnel::remedy_for_raw(&gate.policy, &origin);
                let refusal = Code::DestinationNotListed.because(detail).remedied_by(remedy);
                return Box::pin(refuse_raw(
                    gate,
                    info,
                    refusal,
                    OpenTunnel { origin, socket, seat, in_flight },
                ))
                .await;
            }
            Opening::Tls(_) => Source::Tunnel(origin.clone()),
            Opening::Http if entry == Entry::Captured => Source::Captured(origin.port),
            Opening::Http => Source::Tunnel(Origin { scheme: Scheme::Http, ..origin.clone() }),
        };

        if let Opening::Tls(named) = opening {
            socket = match self.terminate_tls(socket, &named.unwrap_or(origin.host)).await {
                Ok(socket) => socket,
                Err(error) => {
                    return unusable(&format!(
                        "{error}; does the agent trust the gate's CA? If the client has roots of its own, give it \
                         $SSL_CERT_FILE, or give this host's rule `inspect: false`"
                    ));
                }
            };
        }
        drop((gate, in_flight));
        Box::pin(connection::serve(self.core.clone(), self.shutdown.clone(), source, socket, seat))
            .await;
    }

    async fn terminate_tls(&self, socket: Socket, host: &Host) -> io::Result<Socket> {
        let config = self.authority.config_for(host).map_err(io::Error::other)?;
        Ok(timeout(HANDSHAKE_TIMEOUT, socket.accept_tls(config)).await??.0)
    }
}

/// Refuses a tunnel that speaks neither TLS nor HTTP, unless the owner makes its server an internal one.
async fn refuse_raw(
    mut gate: Arc<Gate>,
    mut info: RequestInfo,
    refusal: Refusal,
    tunnel: OpenTunnel,
) {
    let OpenTunnel { origin, mut socket, in_flight, .. } = tunnel;
    loop {
        match ask::about_tunnel(&gate, &mut info, &refusal, socket.closed()).await {
            Some(widened) => gate = widened,
            None => return info.log_refusal("refuse", &refusal),
        }
        if tunnel::kind(&gate, &origin).await == Tunnel::Internal {
            break;
        }
    }
    match tunnel::open(&gate, &info, &origin).await {
        Ok(passthrough) => {
            drop(in_flight);
            passthrough.run(socket).await
        }
        Err(failure) => info.log_failure("refuse", &failure),
    }
}

/// Whether the tunnel's bytes are to pass unread.
fn is_opaque(policy: &Policy, kind: Tunnel, opening: &Opening, has_spoken: bool) -> bool {
    match (kind, opening) {
        (_, Opening::Raw) if policy.mode == Mode::Observe => true,
        (Tunnel::Inspect, _) => false,
        // A client that has been silent could yet send a ClientHello for another name.
        (_, Opening::Raw) => has_spoken,
        _ => true,
    }
}
