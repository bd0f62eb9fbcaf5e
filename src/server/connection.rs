//! Serves HTTP/1.1 and HTTP/2 on one connection, and gives each request to the gate.

use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::BoxFuture;
use http::header::HOST;
use pingora_core::apps::{HttpServerApp, HttpServerOptions, ReusedHttpStream, ServerApp};
use pingora_core::protocols::http::ServerSession;
use pingora_core::protocols::http::v2::server::{H2Options, default_h2_options};
use tokio::io::AsyncWriteExt;
use tokio::time::{Instant, sleep, timeout};
use tokio_util::task::task_tracker::TaskTrackerToken;

use super::shutdown::ShutdownWatch;
use crate::atn::url::Origin;
use crate::decide::{Code, Refusal};
use crate::gate::tunnel::ESTABLISHED;
use crate::gate::{self, Core, Next, Source};
use crate::negotiator;
use crate::net::{
    Cork, Downstream, Failure, Room, STREAM_WINDOW, Seat, Socket, WRITE_TIMEOUT, await_head,
    escaping_paths,
};
use crate::wire::target;

/// How long a connection may be idle, and so how long a request's head may take to arrive.
const IDLE: Duration = Duration::from_secs(90);

/// A CONNECT that has been answered with a 200.
pub struct OpenTunnel {
    pub origin: Origin,
    pub socket: Socket,
    pub seat: Arc<Seat>,
    /// Held until the tunnel is judged, so that a gate that is closing still logs a refusal.
    pub in_flight: TaskTrackerToken,
}

/// What is left of a connection after one request.
enum Leftover {
    Reusable(Box<Socket>),
    Tunnel(OpenTunnel),
}

struct Connection {
    core: Arc<Core>,
    shutdown: ShutdownWatch,
    source: Source,
    seat: Arc<Seat>,
    cork: Cork,
    options: HttpServerOptions,
}

/// Serves requests until the connection closes or, at the forward proxy, becomes a tunnel.
pub async fn serve(
    core: Arc<Core>,
    shutdown: ShutdownWatch,
    source: Source,
    mut socket: Socket,
    seat: Arc<Seat>,
) -> Option<OpenTunnel> {
    let mut options = HttpServerOptions::default();
    options.h2_idle_timeout = Some(IDLE);
    let cork = socket.cork.clone();
    let connection = Arc::new(Connection { core, shutdown, source, seat, cork, options });
    if !socket.speaks_h2 {
        return connection.serve_http1(socket).await;
    }
    // Pingora's own idle timer starts only after an HTTP/2 client's preface.
    timeout(IDLE, socket.peek_beyond(23)).await.ok()?.ok()?;
    if !matches!(connection.source, Source::Inbound(_) | Source::Public(_)) {
        socket = escaping_paths(socket);
    }
    connection.process_new(Box::new(socket), &connection.shutdown.closing).await;
    None
}

impl Connection {
    /// Pingora's own loop would allocate, and copy, the state of each request.
    async fn serve_http1(&self, socket: Socket) -> Option<OpenTunnel> {
        let (mut socket, mut is_reused) = (Box::new(socket), false);
        // Moving one timer on costs less than setting a new one for each request.
        let mut idle = pin!(sleep(IDLE));
        loop {
            let mut room = Room::new(&self.seat);
            idle.as_mut().reset(Instant::now() + IDLE);
            let head = tokio::select! {
                biased;
                head = await_head(&mut socket, &mut room) => head,
                () = &mut idle => return None,
            };
            match head {
                Ok(()) => room.shrink(usize::MAX),
                Err(Failure::Refused(refusal)) => {
                    drop(room);
                    Box::pin(self.refuse_unreadable(*socket, &refusal)).await;
                    return None;
                }
                Err(_) => return None,
            }
            let mut session = ServerSession::new_http1(socket);
            session.set_keepalive(Some(0));
            match self.serve_one(session, is_reused).await? {
                Leftover::Reusable(same) => (socket, is_reused) = (same, true),
                Leftover::Tunnel(tunnel) => return Some(tunnel),
            }
        }
    }

    async fn refuse_unreadable(&self, mut socket: Socket, refusal: &Refusal) {
        let reply = gate::refuse_unreadable(&self.core.latest(), &self.source, refusal);
        let _ = timeout(WRITE_TIMEOUT, socket.write_all(&reply)).await;
        socket.linger().await;
    }

    /// Leaves HTTP behind, with `head` as its last words.
    async fn take_over(mut session: ServerSession, head: &[u8]) -> Option<Socket> {
        // Finishing the session is the only way to get at what the client has already sent on.
        session.set_keepalive(Some(0));
        let mut socket = match session {
            ServerSession::H1(session) if !session.will_keepalive() => {
                Socket::new(session.into_inner(), Default::default())
            }
            session => {
                let (stream, ahead) = session.finish().await.ok()??.into_parts();
                Socket::new(stream, ahead.unwrap_or_default())
            }
        };
        socket.write_all(head).await.ok()?;
        socket.flush().await.ok()?;
        Some(socket)
    }

    async fn serve_one(&self, mut session: ServerSession, is_reused: bool) -> Option<Leftover> {
        session.set_pipelining_enabled(true);
        session.set_read_timeout(None);
        session.set_write_timeout(Some(WRITE_TIMEOUT));
        // The whole head is there by now.
        let read = match session.read_request().await {
            Ok(false) => return None,
            Ok(true) => Ok(()),
            Err(error) => forgive_spelling(&mut session, &error),
        };
        let in_flight = self.shutdown.requests.token();
        if let Err(why) = read {
            let ServerSession::H1(session) = session else { return None };
            let socket = Socket::reclaim(session.into_inner(), None)?;
            drop(in_flight);
            Box::pin(self.refuse_unreadable(*socket, &Code::Malformed.because(why))).await;
            return None;
        }
        if *self.shutdown.closing.borrow() {
            session.set_keepalive(None);
        }

        let (gate, mut client) =
            (self.core.latest(), Downstream::new(&mut session, &self.cork, &self.seat));
        client.is_reused = is_reused;
        let next = match client.take_places() {
            Ok(()) if negotiator::is_called(&gate, client.head(), &self.source) => {
                negotiator::serve(&gate, client).await
            }
            Ok(()) => gate::handle(&gate, client, &self.source).await,
            Err(refusal) => Box::pin(gate::refuse(&gate, client, &self.source, &refusal)).await,
        };
        match next {
            Next::KeepAlive => {
                let finished = timeout(WRITE_TIMEOUT, session.finish()).await.ok()?.ok()??;
                let (stream, unread) = finished.into_parts();
                Socket::reclaim(stream, unread).map(Leftover::Reusable)
            }
            Next::Close => {
                session.shutdown().await;
                None
            }
            Next::Passthrough(passthrough) => {
                drop(in_flight);
                let socket = Self::take_over(session, passthrough.head()).await?;
                Box::pin(passthrough.run(socket)).await;
                None
            }
            Next::Tunnel(origin) => {
                let socket = Self::take_over(session, ESTABLISHED).await?;
                Some(Leftover::Tunnel(OpenTunnel {
                    origin,
                    socket,
                    seat: self.seat.clone(),
                    in_flight,
                }))
            }
        }
    }
}

impl HttpServerApp for Connection {
    /// Spelled out, since `async_trait` would copy the future.
    fn process_new_http<'this, 'watch, 'both>(
        self: &'this Arc<Self>,
        session: ServerSession,
        _: &'watch pingora_core::server::ShutdownWatch,
    ) -> BoxFuture<'both, Option<ReusedHttpStream>>
    where
        'this: 'both,
        'watch: 'both,
    {
        boxed!(async move {
            // Only HTTP/2 comes this way, and a stream leaves nothing over.
            self.serve_one(session, false).await;
            None
        })
    }

    fn h2_options(&self) -> Option<H2Options> {
        const STREAMS: u32 = 256;
        let mut options = default_h2_options();
        options.max_concurrent_streams(STREAMS);
        options.initial_window_size(STREAM_WINDOW);
        // Streams that wait for memory must not hold up the one that has it.
        options.initial_connection_window_size(STREAM_WINDOW * STREAMS);
        Some(options)
    }

    fn server_options(&self) -> Option<&HttpServerOptions> {
        Some(&self.options)
    }
}

/// Pingora wants the target and `Host` to be equal byte for byte. If that is its only complaint
/// and they name the same origin, the request stands. Otherwise says what is wrong with it.
fn forgive_spelling(
    session: &mut ServerSession,
    error: &pingora_core::Error,
) -> Result<(), String> {
    // A context that starts with `buf` quotes the request, and so perhaps a credential.
    let context = error.context.as_ref().map_or("", |context| context.as_str());
    let complaint = match context.starts_with("buf") {
        true => error.root_cause().to_string(),
        false => context.to_owned(),
    };
    if let (ServerSession::H1(session), true) =
        (session, context.starts_with("Host header differs"))
    {
        let head = session.req_header();
        if head.method == "CONNECT" {
            let origin = target::tunnel(head.raw_path())?;
            let named = target::authorities(head).flatten().next().unwrap_or_default();
            if target::tunnel(named.as_bytes())? != origin {
                return Err(complaint);
            }
        } else {
            target::url(head, head.raw_path(), None)?;
        }
        session.req_header_mut().remove_header(&HOST);
        return session.validate_request().map_err(|_| "the request's framing is invalid".into());
    }
    Err(format!("this is not a valid HTTP request: {complaint}"))
}
