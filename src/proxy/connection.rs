//! Serves HTTP/1.1 and HTTP/2 on one connection, and sends each request its way.

use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use futures_util::future::BoxFuture;
use http::header::HOST;
use pingora_core::apps::{
    HttpPersistentSettings, HttpServerApp, HttpServerOptions, ReusedHttpStream, ServerApp,
};
use pingora_core::protocols::http::ServerSession;
use pingora_core::protocols::http::v2::server::{H2Options, default_h2_options};
use pingora_core::server::ShutdownWatch;
use tokio::io::AsyncWriteExt;
use tokio::time::timeout;
use tokio_util::task::TaskTracker;

use super::pump::{STREAM_WINDOW, WRITE_TIMEOUT};
use super::socket::{Cork, Socket};
use super::visit::{After, Failure, Visit};
use super::{Core, inbound, outbound};
use crate::atn::url::{Origin, Scheme};
use crate::decide::{Call, Code, Refusal};
use crate::peering::Channel;
use crate::wire::target;

/// How long a connection may be idle, and so how long a request's head may take to arrive.
const IDLE: Duration = Duration::from_secs(90);

/// Who is at the other end, and how they came.
pub enum Side {
    Inbound {
        channel: Channel,
        client: IpAddr,
    },
    /// The agent, at the forward proxy.
    Proxy,
    /// The agent, inside a CONNECT to `origin`.
    Tunnel(Origin),
    /// The agent, in plain HTTP that was captured on its way to this port.
    Captured(u16),
    /// A tunnel, opened only so that it can be told why the tunnel was refused.
    RefusedTunnel(Origin, Refusal),
}

/// How a listener tells its connections to finish, and learns that they have.
#[derive(Clone)]
pub struct Lifecycle {
    pub closing: ShutdownWatch,
    pub requests: TaskTracker,
}

pub struct Connection {
    core: Arc<Core>,
    lifecycle: Lifecycle,
    side: Side,
    cork: Cork,
    options: HttpServerOptions,
}

impl Connection {
    /// The future is boxed because a tunnel holds a connection of its own.
    pub fn serve(
        core: Arc<Core>,
        lifecycle: Lifecycle,
        side: Side,
        socket: Socket,
    ) -> BoxFuture<'static, ()> {
        Box::pin(Self::serve_all(core, lifecycle, side, socket))
    }

    async fn serve_all(core: Arc<Core>, lifecycle: Lifecycle, side: Side, mut socket: Socket) {
        let mut options = HttpServerOptions::default();
        options.h2_idle_timeout = Some(IDLE);
        let connection =
            Arc::new(Self { core, lifecycle, side, cork: socket.cork.clone(), options });
        // Pingora's own idle timer starts only after an HTTP/2 client's preface.
        if socket.speaks_h2 && !matches!(timeout(IDLE, socket.peek_beyond(23)).await, Ok(Ok(_))) {
            return;
        }
        if socket.speaks_h2 {
            connection.process_new(Box::new(socket), &connection.lifecycle.closing).await;
        } else {
            connection.serve_http1(socket).await;
        }
    }

    /// Pingora's own loop would allocate, and copy, the state of each request.
    async fn serve_http1(&self, socket: Socket) {
        let mut down = ServerSession::new_http1(Box::new(socket));
        down.set_keepalive(Some(60));
        while let Some((stream, settings)) =
            self.serve_one(down).await.map(ReusedHttpStream::consume)
        {
            down = ServerSession::new_http1(stream);
            if let Some(settings) = settings {
                settings.apply_to_session(&mut down);
            }
        }
    }

    async fn handle(&self, visit: &mut Visit<'_>) -> Result<After, Failure> {
        let malformed = |why| Code::Malformed.because(why);
        self.core.journal.check()?;
        target::check_head(visit.head()).map_err(malformed)?;
        if let Some(session) = visit.down.as_http1() {
            target::check_framing(&session.get_headers_raw_bytes())
                .map_err(|why| malformed(why.into()))?;
        }
        match &self.side {
            Side::Inbound { channel, client } => inbound::handle(visit, channel, *client).await,
            Side::Proxy if visit.head().method == "CONNECT" => outbound::connect(visit).await,
            Side::Proxy => outbound::handle(visit, None).await,
            Side::Tunnel(origin) => outbound::handle(visit, Some(origin)).await,
            Side::Captured(port) => {
                let host = target::authorities(visit.head()).flatten().next().unwrap_or_default();
                let named = Origin::from_authority(Scheme::Http, host).map_err(malformed)?;
                outbound::handle(visit, Some(&Origin { port: *port, ..named })).await
            }
            Side::RefusedTunnel(origin, refusal) => {
                visit.subject.call = Some(Call::tunnel(origin));
                Err(refusal.clone().into())
            }
        }
    }

    /// Leaves HTTP behind, with `head` as its last words.
    async fn take_over(mut down: ServerSession, head: &[u8]) -> Option<Socket> {
        // Finishing the session is the only way to get at what the client has already sent on.
        down.set_keepalive(Some(0));
        let mut socket = match down {
            ServerSession::H1(session) if !session.will_keepalive() => {
                Socket::new(session.into_inner(), Default::default())
            }
            down => {
                let (stream, ahead) = down.finish().await.ok()??.into_parts();
                Socket::new(stream, ahead.unwrap_or_default())
            }
        };
        socket.write_all(head).await.ok()?;
        socket.flush().await.ok()?;
        Some(socket)
    }

    async fn serve_one(&self, mut down: ServerSession) -> Option<ReusedHttpStream> {
        down.set_pipelining_enabled(true);
        down.set_read_timeout(None);
        down.set_write_timeout(Some(WRITE_TIMEOUT));
        let read = match timeout(IDLE, down.read_request()).await.ok()? {
            Ok(false) => return None,
            Ok(true) => Ok(()),
            Err(error) => forgive_spelling(&mut down, &error),
        };
        let in_flight = self.lifecycle.requests.token();
        if *self.lifecycle.closing.borrow() || read.is_err() {
            down.set_keepalive(None);
        }

        let is_inbound = matches!(self.side, Side::Inbound { .. });
        let gate = self.core.latest();
        let mut visit = Visit::new(&gate, &mut down, &self.cork, is_inbound);
        if read.is_ok() {
            visit.begin_measuring();
        }
        let outcome = match read {
            Ok(()) => self.handle(&mut visit).await,
            Err(why) => Ok(visit.refuse_unreadable(&Code::Malformed.because(why)).await),
        };
        let after = match outcome {
            Ok(after) => after,
            Err(failure) => Box::pin(visit.fail(failure)).await,
        };

        let status = visit.down.response_written().map(|head| head.status.as_u16());
        visit.end_measuring(status);
        match after {
            After::KeepAlive => {
                let settings = HttpPersistentSettings::for_session(&down);
                let stream = timeout(WRITE_TIMEOUT, down.finish()).await.ok()?.ok()??;
                return Some(ReusedHttpStream::from_reusable_stream(stream, settings));
            }
            After::Close => down.shutdown().await,
            After::Splice(splice) => {
                drop(in_flight);
                let socket = Self::take_over(down, &splice.head).await?;
                Box::pin(splice.run(socket)).await;
            }
            After::Connect(origin) => {
                drop(in_flight);
                let socket = Self::take_over(down, outbound::ESTABLISHED).await?;
                Box::pin(outbound::enter(
                    &gate,
                    &self.lifecycle,
                    origin,
                    outbound::Way::Connect,
                    socket,
                ))
                .await;
            }
        }
        None
    }
}

#[async_trait]
impl HttpServerApp for Connection {
    async fn process_new_http(
        self: &Arc<Self>,
        down: ServerSession,
        _: &ShutdownWatch,
    ) -> Option<ReusedHttpStream> {
        self.serve_one(down).await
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
fn forgive_spelling(down: &mut ServerSession, error: &pingora_core::Error) -> Result<(), String> {
    // A context that starts with `buf` quotes the request, and so perhaps a credential.
    let context = error.context.as_ref().map_or("", |context| context.as_str());
    let complaint = match context.starts_with("buf") {
        true => error.root_cause().to_string(),
        false => context.to_owned(),
    };
    if let (ServerSession::H1(session), true) = (down, context.starts_with("Host header differs")) {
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
