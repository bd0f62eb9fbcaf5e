//! Serves HTTP/1.1 and HTTP/2 on one connection, and gives each request to the gate.

use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use http::header::HOST;
use pingora_core::apps::{
    HttpPersistentSettings, HttpServerApp, HttpServerOptions, ReusedHttpStream, ServerApp,
};
use pingora_core::protocols::http::ServerSession;
use pingora_core::protocols::http::v2::server::{H2Options, default_h2_options};
use tokio::io::AsyncWriteExt;
use tokio::time::timeout;
use tokio_util::task::task_tracker::TaskTrackerToken;

use super::shutdown::ShutdownWatch;
use crate::atn::url::Origin;
use crate::gate::tunnel::ESTABLISHED;
use crate::gate::{self, Core, Next, Source};
use crate::net::{Cork, Downstream, STREAM_WINDOW, Socket, WRITE_TIMEOUT};
use crate::wire::target;

/// How long a connection may be idle, and so how long a request's head may take to arrive.
const IDLE: Duration = Duration::from_secs(90);

/// A CONNECT that has been answered with a 200.
pub struct OpenTunnel {
    pub origin: Origin,
    pub socket: Socket,
    /// Held until the tunnel is judged, so that a gate that is closing still logs a refusal.
    pub in_flight: TaskTrackerToken,
}

/// What is left of a connection after one request.
enum Leftover {
    Reusable(ReusedHttpStream),
    Tunnel(OpenTunnel),
}

struct Connection {
    core: Arc<Core>,
    shutdown: ShutdownWatch,
    source: Source,
    cork: Cork,
    options: HttpServerOptions,
}

/// Serves requests until the connection closes or, at the forward proxy, becomes a tunnel.
pub async fn serve(
    core: Arc<Core>,
    shutdown: ShutdownWatch,
    source: Source,
    mut socket: Socket,
) -> Option<OpenTunnel> {
    let mut options = HttpServerOptions::default();
    options.h2_idle_timeout = Some(IDLE);
    let cork = socket.cork.clone();
    let connection = Arc::new(Connection { core, shutdown, source, cork, options });
    if !socket.speaks_h2 {
        return connection.serve_http1(socket).await;
    }
    // Pingora's own idle timer starts only after an HTTP/2 client's preface.
    timeout(IDLE, socket.peek_beyond(23)).await.ok()?.ok()?;
    connection.process_new(Box::new(socket), &connection.shutdown.closing).await;
    None
}

impl Connection {
    /// Pingora's own loop would allocate, and copy, the state of each request.
    async fn serve_http1(&self, socket: Socket) -> Option<OpenTunnel> {
        let mut session = ServerSession::new_http1(Box::new(socket));
        session.set_keepalive(Some(60));
        loop {
            let (stream, settings) = match self.serve_one(session).await? {
                Leftover::Reusable(stream) => stream.consume(),
                Leftover::Tunnel(tunnel) => return Some(tunnel),
            };
            session = ServerSession::new_http1(stream);
            if let Some(settings) = settings {
                settings.apply_to_session(&mut session);
            }
        }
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

    async fn serve_one(&self, mut session: ServerSession) -> Option<Leftover> {
        session.set_pipelining_enabled(true);
        session.set_read_timeout(None);
        session.set_write_timeout(Some(WRITE_TIMEOUT));
        let read = match timeout(IDLE, session.read_request()).await.ok()? {
            Ok(false) => return None,
            Ok(true) => Ok(()),
            Err(error) => forgive_spelling(&mut session, &error),
        };
        let in_flight = self.shutdown.requests.token();
        if *self.shutdown.closing.borrow() || read.is_err() {
            session.set_keepalive(None);
        }

        let (gate, client) = (self.core.latest(), Downstream::new(&mut session, &self.cork));
        let next = match read {
            Ok(()) => gate::handle(&gate, client, &self.source).await,
            Err(why) => Box::pin(gate::refuse_unreadable(&gate, client, &self.source, &why)).await,
        };
        match next {
            Next::KeepAlive => {
                let settings = HttpPersistentSettings::for_session(&session);
                let stream = timeout(WRITE_TIMEOUT, session.finish()).await.ok()?.ok()??;
                Some(Leftover::Reusable(ReusedHttpStream::from_reusable_stream(stream, settings)))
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
                Some(Leftover::Tunnel(OpenTunnel { origin, socket, in_flight }))
            }
        }
    }
}

#[async_trait]
impl HttpServerApp for Connection {
    async fn process_new_http(
        self: &Arc<Self>,
        session: ServerSession,
        _: &pingora_core::server::ShutdownWatch,
    ) -> Option<ReusedHttpStream> {
        match self.serve_one(session).await? {
            Leftover::Reusable(stream) => Some(stream),
            // Only the forward proxy opens tunnels, and it speaks HTTP/1.1.
            Leftover::Tunnel(_) => None,
        }
    }

    fn h2_options(&self) -> Option<H2Options> {
        const STREAMS: u32 = 256;
        let mut options = default_h2_options();
        options.max_concurrent_streams(STREAMS);
        options.initial_window_size(STREAM_WINDOW);
        options.initial_connection_window_size(STREAM_WINDOW * 64);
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
