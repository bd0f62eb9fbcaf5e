//! CONNECT: intercepted, or left opaque where the policy says so.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use rustls::server::Acceptor;
use tokio::time::timeout;

use super::judge_again;
use crate::atn::url::{Host, Origin, Scheme};
use crate::decide::{Call, Code, Tunnel};
use crate::policy::Mode;
use crate::proxy::Gate;
use crate::proxy::connection::{Connection, Lifecycle, Side};
use crate::proxy::pump::Splice;
use crate::proxy::socket::Socket;
use crate::proxy::subject::Subject;
use crate::proxy::tls::HANDSHAKE_TIMEOUT;
use crate::proxy::visit::{After, Failure, Visit};
use crate::wire::target;

pub const ESTABLISHED: &[u8] = b"HTTP/1.1 200 Connection established\r\n\r\n";

/// How long to wait for the rest of what may be the start of an HTTP request.
const SPLIT_WRITE: Duration = Duration::from_millis(200);

/// What a client's first bytes are.
enum Opening {
    /// With the server name that it asks for, if any.
    Tls(Option<Host>),
    Http,
    /// Some other protocol, or nothing at all.
    Raw,
}

/// How the agent came to a tunnel.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Way {
    Connect,
    /// It dialled an address, which says less about where it is going than SNI or `Host` do.
    Captured,
}

pub async fn connect(visit: &mut Visit<'_>) -> Result<After, Failure> {
    let gate = visit.gate;
    let origin =
        target::tunnel(visit.head().raw_path()).map_err(|why| Code::Malformed.because(why))?;
    visit.subject.call = Some(Call::tunnel(&origin));
    if !visit.down.is_body_empty() {
        return Err(Code::Malformed.because("a CONNECT has no body").into());
    }
    // An internal server may speak first, so it is dialled without waiting for the client.
    if Tunnel::to(&gate.policy, &origin) == Tunnel::Internal {
        return Ok(After::Splice(Box::new(open(gate, &visit.subject, &origin).await?)));
    }
    Ok(After::Connect(origin))
}

/// Judges a tunnel by its name alone, and dials it.
pub async fn open(gate: &Arc<Gate>, subject: &Subject, origin: &Origin) -> Result<Splice, Failure> {
    let (snapshot, call) = (gate.in_force.now().under(&gate.policy), Call::tunnel(origin));
    let mut subject = subject.clone();
    subject.in_force.clone_from(&snapshot.grants);
    gate.journal.check()?;
    let stop = judge_again(gate, &snapshot, &call);
    let permit = gate.store.permit(gate.scope(&snapshot).outbound(call)?).await?;
    let route = gate.dialer.route(&permit).await?;
    subject.log_allowed(permit.clearance());
    let server = Socket::new(gate.dialer.tcp(route).await?, Default::default());
    let reloaded = gate.refusal_after_reload(&subject);
    let mut splice = Splice::new(ESTABLISHED.into(), server, subject);
    (splice.stops.uploading, splice.stops.reloaded) = (Some(stop), Some(reloaded));
    Ok(splice)
}

/// Serves a tunnel whose 200 has been sent. A refusal is answered inside it, where the agent's
/// HTTP client can read it; nothing has been looked up or dialled by then.
pub async fn enter(
    gate: &Arc<Gate>,
    lifecycle: &Lifecycle,
    mut origin: Origin,
    way: Way,
    mut socket: Socket,
) {
    let opening =
        timeout(HANDSHAKE_TIMEOUT, read_opening(&mut socket)).await.unwrap_or(Ok(Opening::Raw));
    if let (Ok(Opening::Tls(Some(named))), Way::Captured) = (&opening, way) {
        origin.host = named.clone();
    }
    let mut subject = Subject::new(&gate.journal, false);
    subject.call = Some(Call::tunnel(&origin));
    subject.is_silent = !socket.has_spoken();
    let unusable = |why: &dyn std::fmt::Display| {
        subject.log_refusal(
            "refuse",
            &Code::Malformed.because(format!("the tunnel is unusable: {why}")),
        );
    };
    let opening = match opening {
        Ok(opening) => opening,
        Err(error) if error.kind() == io::ErrorKind::InvalidData => return unusable(&error),
        // It may have given up waiting for a server that speaks first.
        Err(_)
            if way == Way::Captured
                && subject.is_silent
                && !gate.policy.could_allow(&origin.host) =>
        {
            Opening::Raw
        }
        Err(_) => return,
    };

    // A client that has been silent could yet send a ClientHello for another name.
    let is_unseen = match (Tunnel::to(&gate.policy, &origin), &opening) {
        (_, Opening::Raw) if gate.policy.mode == Mode::Observe => true,
        (Tunnel::Inspect, _) => false,
        (_, Opening::Raw) => socket.has_spoken(),
        _ => true,
    };
    let side = match &opening {
        Opening::Tls(Some(named)) if *named != origin.host => {
            let detail = format!("the CONNECT is for {}, but TLS asks for {named}", origin.host);
            Side::RefusedTunnel(origin.clone(), Code::Malformed.because(detail))
        }
        _ if is_unseen => match open(gate, &subject, &origin).await {
            Ok(splice) => return splice.run(socket).await,
            Err(Failure::Refused(refusal)) if !matches!(opening, Opening::Raw) => {
                // A client that pins its server's certificate will never read this refusal.
                subject.log_refusal("refuse", &refusal);
                Side::RefusedTunnel(origin.clone(), refusal)
            }
            Err(failure) => return subject.log_failure("refuse", &failure),
        },
        Opening::Raw => {
            let place = format!("{}:{}", origin.host, origin.port);
            let detail =
                format!("this is neither TLS nor HTTP; list {place} under egress.internal");
            return subject.log_refusal("refuse", &Code::DestinationNotListed.because(detail));
        }
        Opening::Tls(_) => Side::Tunnel(origin.clone()),
        Opening::Http if way == Way::Captured => Side::Captured(origin.port),
        Opening::Http => Side::Tunnel(Origin { scheme: Scheme::Http, ..origin.clone() }),
    };

    if let Opening::Tls(named) = opening {
        let intercept = async {
            let config = gate
                .authority
                .config_for(&named.unwrap_or(origin.host))
                .map_err(io::Error::other)?;
            timeout(HANDSHAKE_TIMEOUT, socket.accept_tls(config)).await?
        };
        socket = match intercept.await {
            Ok((socket, _)) => socket,
            Err(error) => {
                return unusable(&format!("{error}; does the agent trust the gate's CA?"));
            }
        };
    }
    Connection::serve(gate.core.clone(), lifecycle.clone(), side, socket).await;
}

async fn read_opening(socket: &mut Socket) -> io::Result<Opening> {
    let invalid = |why: String| io::Error::new(io::ErrorKind::InvalidData, why);
    let mut seen = socket.peek_beyond(0).await?;
    // Any TLS record counts, so that a ClientHello cannot hide behind one of another type.
    if !(20..=24).contains(&seen[0]) {
        // An HTTP request starts with a method in capitals, a space and a target.
        let method = |seen: &[u8]| {
            seen.iter().take_while(|own| own.is_ascii_uppercase() || **own == b'-').count()
        };
        while seen.len() < 32 && matches!(seen[method(seen)..], [] | [b' ']) {
            let length = seen.len();
            match timeout(SPLIT_WRITE, socket.peek_beyond(length)).await {
                Ok(Ok(_)) => seen = socket.peek_beyond(length).await?,
                _ => return Ok(Opening::Raw),
            }
        }
        let is_http = matches!(seen[method(seen)..], [b' ', b'/' | b'*' | b'h', ..]);
        socket.speaks_h2 = seen.starts_with(b"PRI *");
        return Ok(if is_http { Opening::Http } else { Opening::Raw });
    }

    const MAX_HELLO: usize = 64 << 10;
    let (mut acceptor, mut fed) = (Acceptor::default(), 0);
    while fed < MAX_HELLO {
        let mut unread = &socket.peek_beyond(fed).await?[fed..];
        fed += acceptor.read_tls(&mut unread)?;
        if let Some(accepted) =
            acceptor.accept().map_err(|(error, _)| invalid(error.to_string()))?
        {
            let name = accepted.client_hello().server_name().map(str::parse).transpose();
            return name.map(Opening::Tls).map_err(invalid);
        }
    }
    Err(invalid(format!("the ClientHello is over {MAX_HELLO} bytes")))
}
