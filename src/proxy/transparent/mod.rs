//! Connections that packet rules have turned to the gate, from clients that know of no proxy.

mod dns;
mod names;

use std::net::SocketAddr;
use std::sync::Arc;

pub use dns::serve_dns;
pub use names::Names;
use tokio::net::TcpStream;

use super::Gate;
use super::connection::Lifecycle;
use super::outbound::{self, Way};
use super::socket::Socket;
use super::subject::Subject;
use crate::atn::url::{Host, Origin, Scheme};
use crate::decide::{Call, Code, Tunnel};

pub async fn serve(gate: Arc<Gate>, lifecycle: Lifecycle, stream: TcpStream) {
    let mut subject = Subject::new(&gate.journal, false);
    // A connection that came straight to this port has nowhere to go but back to it.
    let Some(wanted) = original_destination(&stream) else {
        let detail =
            "this port takes redirected connections only; point proxy variables at listen.outbound";
        return subject.log_refusal("refuse", &Code::Malformed.because(detail));
    };
    let origin =
        Origin { scheme: Scheme::Https, host: host_at(&gate, wanted), port: wanted.port() };
    let socket = Socket::new(stream, Default::default());
    if Tunnel::to(&gate.policy, &origin) != Tunnel::Internal {
        return outbound::enter(&gate, &lifecycle, origin, Way::Captured, socket).await;
    }
    // An internal server may speak first, so it is dialled without waiting for the client.
    subject.call = Some(Call::tunnel(&origin));
    match outbound::open(&gate, &subject, &origin).await {
        Ok(splice) => splice.run(socket).await,
        Err(failure) => subject.log_failure("refuse", &failure),
    }
}

/// The name that the agent was given this address for, or else the address itself.
fn host_at(gate: &Gate, address: SocketAddr) -> Host {
    let (ip, localhost) = (address.ip().to_canonical(), Host::Name("localhost".into()));
    // Resolvers answer `localhost` themselves, so only the policy can tell that it was meant.
    let is_listed = |host: &Host| {
        gate.policy
            .egress
            .internal
            .first(host, |rule| rule.to.reaches(host, address.port()))
            .is_some()
    };
    match gate.names.name_at(ip) {
        Some(name) => Host::Name(name),
        None if ip.is_loopback() && is_listed(&localhost) => localhost,
        None => Host::Ip(ip),
    }
}

#[cfg(target_os = "linux")]
fn original_destination(stream: &TcpStream) -> Option<SocketAddr> {
    let (socket, own) = (socket2::SockRef::from(stream), stream.local_addr().ok()?);
    let is_v4 = own.ip().to_canonical().is_ipv4();
    let wanted = if is_v4 { socket.original_dst_v4() } else { socket.original_dst_v6() };
    let wanted = wanted.ok()?.as_socket()?;
    ((wanted.ip(), wanted.port()) != (own.ip().to_canonical(), own.port())).then_some(wanted)
}

#[cfg(not(target_os = "linux"))]
fn original_destination(_: &TcpStream) -> Option<SocketAddr> {
    None
}
