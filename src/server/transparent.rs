//! Connections that packet rules have turned to the gate, from clients that know of no proxy.

use std::net::SocketAddr;

use tokio::net::TcpStream;
use tokio_util::task::task_tracker::TaskTrackerToken;

use super::accept::Accepted;
use super::connection::OpenTunnel;
use super::fake_ips::FakeIps;
use super::tunnel::{Entry, Interceptor};
use crate::atn::url::{Host, Origin, Scheme};
use crate::decide::{Call, Code, Tunnel};
use crate::gate::{Direction, Gate, RequestInfo, tunnel};

pub async fn serve(
    interceptor: &Interceptor,
    fake_ips: &FakeIps,
    accepted: Accepted,
    in_flight: TaskTrackerToken,
) {
    let gate = interceptor.core.latest();
    let mut info = RequestInfo::new(&gate.journal, Direction::Outbound);
    // A connection that came straight to this port has nowhere to go but back to it.
    let Some(wanted) = original_destination(&accepted.stream) else {
        let detail =
            "this port takes redirected connections only; point proxy variables at listen.outbound";
        return info.log_refusal("refuse", &Code::Malformed.because(detail));
    };
    let origin = Origin {
        scheme: Scheme::Https,
        host: host_at(&gate, fake_ips, wanted),
        port: wanted.port(),
    };
    let (socket, seat) = accepted.into_socket();
    if tunnel::kind(&gate, &origin).await != Tunnel::Internal {
        return interceptor
            .serve(OpenTunnel { origin, socket, seat, in_flight }, Entry::Captured)
            .await;
    }
    // An internal server may speak first, so it is dialled without waiting for the client.
    info.call = Some(Call::tunnel(&origin));
    match tunnel::open(&gate, &info, &origin).await {
        Ok(passthrough) => {
            drop(in_flight);
            passthrough.run(socket).await
        }
        Err(failure) => info.log_failure("refuse", &failure),
    }
}

/// The name that the agent was given this address for, or else the address itself.
fn host_at(gate: &Gate, fake_ips: &FakeIps, address: SocketAddr) -> Host {
    let (ip, localhost) = (address.ip().to_canonical(), Host::Name("localhost".into()));
    // Resolvers answer `localhost` themselves, so only the policy can tell that it was meant.
    let is_listed = |host: &Host| {
        gate.policy
            .egress
            .internal
            .first(host, |rule| rule.to.reaches(host, address.port()))
            .is_some()
    };
    match fake_ips.name_at(ip) {
        Some(name) => Host::Name(name.into()),
        None if ip.is_loopback() && is_listed(&localhost) => localhost,
        None => Host::Ip(ip),
    }
}

#[cfg(target_os = "linux")]
fn original_destination(stream: &TcpStream) -> Option<SocketAddr> {
    let (socket, local) = (socket2::SockRef::from(stream), stream.local_addr().ok()?);
    let is_v4 = local.ip().to_canonical().is_ipv4();
    let wanted = if is_v4 { socket.original_dst_v4() } else { socket.original_dst_v6() };
    let wanted = wanted.ok()?.as_socket()?;
    ((wanted.ip(), wanted.port()) != (local.ip().to_canonical(), local.port())).then_some(wanted)
}

#[cfg(not(target_os = "linux"))]
fn original_destination(_: &TcpStream) -> Option<SocketAddr> {
    None
}
