//! One request to a server, the same over HTTP/1.1 and HTTP/2.

use std::future::poll_fn;
use std::sync::Arc;
use std::time::Duration;

use bytes::{Bytes, BytesMut};
use futures_util::FutureExt;
use h2::SendStream;
use http::header::{
    CONNECTION, CONTENT_LENGTH, COOKIE, HOST, PROXY_AUTHORIZATION, TRANSFER_ENCODING,
};
use http::{HeaderMap, Method, Version};
use pingora_core::ErrorType;
use pingora_core::connectors::http::Connector;
use pingora_core::protocols::http::client::HttpSession;
use pingora_core::upstreams::peer::HttpPeer;
use pingora_http::{RequestHeader, ResponseHeader};

use super::failure::{Failure, describe};
use super::pool::{IDLE_TLS, Key, Pool};
use super::socket::{Socket, WRITE_TIMEOUT};
use super::upstream_proxy::UpstreamProxy;
use crate::atn::Transport;
use crate::atn::url::Origin;
use crate::wire::target::check_framing;

/// How long an exchange may be silent. Reasoning models can think for many minutes.
pub const IDLE_TIMEOUT: Duration = Duration::from_secs(15 * 60);

/// HTTP/2 flow control, and so the most that is buffered for one stream.
pub const STREAM_WINDOW: u32 = 256 << 10;

const WRITE_PIECE: usize = 64 << 10;

pub enum Part {
    Body(Bytes),
    End(Option<HeaderMap>),
}

pub struct Upstream {
    pub reply: ReplyReader,
    /// Over HTTP/2, the request's body can be written while the reply is being read.
    pub writer: Option<SendStream<Bytes>>,
    slot: PoolSlot,
    /// The proxy that the connection leads to, if that takes the request itself.
    proxy: Option<Box<UpstreamProxy>>,
    pub upload_ended: bool,
    is_half_closed: bool,
}

/// How a request can fail through no fault of its own.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Lapse {
    /// The server has said that it did not process it (RFC 9113 §8.7).
    Unprocessed,
    /// A connection that had been used before died ahead of the reply.
    Stale,
}

/// Where a connection goes when its request is over.
pub enum PoolSlot {
    Pool(Arc<Pool>, Key),
    /// For HTTP/2.
    Connector(Arc<Connector>, Box<HttpPeer>),
}

/// The reading half. All of its futures can be dropped and started again without loss.
pub struct ReplyReader {
    session: Box<HttpSession>,
    pub is_reused: bool,
    pub lapse: Option<Lapse>,
}

fn broke_off(error: pingora_core::BError) -> Failure {
    let advice = match error.etype {
        ErrorType::InvalidHTTPHeader | ErrorType::InvalidH2 => {
            "; if it does not speak standard HTTP, list it under egress.internal, or give its rule `inspect: false`"
        }
        ErrorType::H2Downgrade => "; it wants HTTP/1.1, so have the client use that",
        _ => "",
    };
    Failure::Upstream(format!("the server broke off: {}{advice}", describe(&error)))
}

impl ReplyReader {
    /// For an error ahead of the reply.
    fn lapsed(&mut self, error: pingora_core::BError) -> Failure {
        use ErrorType::{ConnectionClosed, ReadError, WriteError};
        let is_declined = |cause: &h2::Error| {
            cause.is_remote()
                && (cause.is_go_away() || cause.reason() == Some(h2::Reason::REFUSED_STREAM))
        };
        if error.root_cause().downcast_ref().is_some_and(is_declined) {
            self.lapse = Some(Lapse::Unprocessed);
        } else if self.is_reused && matches!(error.etype, ConnectionClosed | ReadError | WriteError)
        {
            self.lapse = Some(Lapse::Stale);
        }
        broke_off(error)
    }

    pub async fn read_head(&mut self) -> Result<ResponseHeader, Failure> {
        loop {
            self.session.read_response_header().await.map_err(|error| self.lapsed(error))?;
            let head = self
                .session
                .response_header()
                .filter(|head| !head.status.is_informational() || head.status == 101);
            if let (Some(_), HttpSession::H1(session)) = (head, &*self.session) {
                let framed = check_framing(&session.get_headers_raw_bytes());
                framed.map_err(|why| {
                    Failure::Upstream(format!("the server's reply is ambiguous: {why}; to pass it unread, list the server under egress.internal"))
                })?;
            }
            if let Some(head) = head {
                return Ok(head.clone());
            }
        }
    }

    pub async fn read(&mut self) -> Result<Part, Failure> {
        if let Some(piece) = self.session.read_response_body().await.map_err(broke_off)? {
            return Ok(Part::Body(piece));
        }
        Ok(Part::End(match &mut *self.session {
            HttpSession::H2(session) => session.read_trailers().await.map_err(broke_off)?,
            _ => None,
        }))
    }
}

/// Sends as much of `pending` as flow control allows. It can be dropped without loss.
pub async fn send_some_h2(
    writer: &mut SendStream<Bytes>,
    pending: &mut Bytes,
) -> Result<(), String> {
    writer.reserve_capacity(pending.len());
    while writer.capacity() == 0 {
        let granted = poll_fn(|cx| writer.poll_capacity(cx)).await;
        granted.ok_or("the server closed the stream")?.map_err(|error| error.to_string())?;
    }
    let piece = pending.split_to(writer.capacity().min(pending.len()));
    writer.send_data(piece, false).map_err(|error| error.to_string())
}

impl Upstream {
    pub fn new(
        (mut session, is_reused): (HttpSession, bool),
        slot: PoolSlot,
        proxy: Option<UpstreamProxy>,
    ) -> Self {
        session.set_read_timeout(Some(IDLE_TIMEOUT));
        // Longer than the relay's own, which tells a stall from a server that has hung up.
        session.set_write_timeout(Some(WRITE_TIMEOUT + Duration::from_secs(1)));
        Self {
            reply: ReplyReader { session: Box::new(session), is_reused, lapse: None },
            writer: None,
            slot,
            proxy: proxy.map(Box::new),
            upload_ended: false,
            is_half_closed: false,
        }
    }

    pub fn is_http2(&self) -> bool {
        matches!(*self.reply.session, HttpSession::H2(_))
    }

    pub fn transport(&self) -> Option<Transport> {
        let tls = self.reply.session.digest()?.ssl_digest.as_ref()?;
        Some(if tls.version == "TLSv1_3" { Transport::Tls13 } else { Transport::Tls12 })
    }

    /// Addresses the head, and frames it for a body of `length`, if that is known.
    pub async fn send_head(
        &mut self,
        mut head: RequestHeader,
        (origin, target): (&Origin, &str),
        length: Option<u64>,
    ) -> Result<(), Failure> {
        let invalid = |_| Failure::Upstream("the request's query is not valid in a URL".into());
        let usually_has_body = matches!(head.method, Method::POST | Method::PUT | Method::PATCH);
        head.remove_header(&CONTENT_LENGTH);
        if let Some(length) = length.filter(|&length| length > 0 || usually_has_body) {
            head.insert_header(CONTENT_LENGTH, length).map_err(broke_off)?;
        }
        self.upload_ended = length == Some(0);

        if let HttpSession::H2(session) = &mut *self.reply.session {
            head.remove_header(&HOST);
            head.remove_header(&CONNECTION);
            let uri = [origin.scheme.as_str(), "://", &origin.authority(), target].concat();
            head.set_uri(uri.try_into().map_err(invalid)?);
            if let Err(error) = session.write_request_header(Box::new(head), self.upload_ended) {
                self.reply.lapse = Some(Lapse::Unprocessed);
                return Err(broke_off(error));
            }
            self.writer = session.take_request_body_writer();
            return Ok(());
        }
        head.set_version(Version::HTTP_11);
        head.set_uri(target.parse().map_err(invalid)?);
        if let Some(proxy) = &self.proxy {
            head.set_raw_path(format!("{origin}{target}").as_bytes()).map_err(broke_off)?;
            if let Some(credentials) = proxy.credentials() {
                head.insert_header(PROXY_AUTHORIZATION, credentials).map_err(broke_off)?;
            }
        }
        head.insert_header("Host", origin.authority()).map_err(broke_off)?;
        if length.is_none() {
            head.insert_header(TRANSFER_ENCODING, "chunked").map_err(broke_off)?;
        }
        // RFC 9113 §8.2.3: HTTP/2 may split the cookies, and HTTP/1.1 may not.
        if head.headers.get_all(COOKIE).iter().nth(1).is_some() {
            let cookies: Vec<_> =
                head.headers.get_all(COOKIE).iter().map(|cookie| cookie.as_bytes()).collect();
            head.insert_header(COOKIE, cookies.join(&b"; "[..])).map_err(broke_off)?;
        }
        let written = self.reply.session.write_request_header(Box::new(head)).await;
        written.map_err(|error| self.reply.lapsed(error))
    }

    /// Sends some of `pending`, and takes that off it.
    pub async fn send_some(&mut self, pending: &mut Bytes) -> Result<(), String> {
        if let Some(writer) = &mut self.writer {
            return send_some_h2(writer, pending).await;
        }
        let piece = pending.split_to(pending.len().min(WRITE_PIECE));
        self.reply.session.write_request_body(piece, false).await.map_err(|error| describe(&error))
    }

    pub async fn end_upload(&mut self) -> Result<(), String> {
        match &mut self.writer {
            _ if self.upload_ended => {}
            Some(writer) => {
                writer.send_data(Bytes::new(), true).map_err(|error| error.to_string())?
            }
            None => {
                let finish =
                    tokio::time::timeout(WRITE_TIMEOUT, self.reply.session.finish_request_body());
                finish.await.map_err(|_| "timed out")?.map_err(|error| describe(&error))?;
            }
        }
        self.upload_ended = true;
        Ok(())
    }

    pub async fn read_head(&mut self) -> Result<ResponseHeader, Failure> {
        self.reply.read_head().await
    }

    pub async fn read(&mut self) -> Result<Part, Failure> {
        self.reply.read().await
    }

    pub fn has_head(&self) -> bool {
        self.reply.session.response_header().is_some_and(|head| !head.status.is_informational())
    }

    /// Whether the reply has nothing more to be read.
    pub fn is_done(&mut self) -> bool {
        self.has_head() && self.reply.session.response_done()
    }

    /// Tells the server that the rest of the request's body will not come.
    pub async fn cancel_upload(&mut self) {
        match &mut self.writer {
            Some(writer) => writer.send_reset(h2::Reason::CANCEL),
            None => self.reply.session.shutdown().await,
        }
    }

    /// Passes on a client's half-close, after the whole request.
    pub async fn half_close(&mut self) {
        if !self.is_http2() && !std::mem::replace(&mut self.is_half_closed, true) {
            self.reply.session.shutdown().await;
        }
    }

    /// Returns the connection to its pool, after a reply that was read to its end.
    pub async fn release(self) {
        if !self.upload_ended || self.is_half_closed {
            return self.abandon();
        }
        match (*self.reply.session, self.slot) {
            (HttpSession::H1(mut session), PoolSlot::Pool(pool, key)) => {
                session.respect_keepalive();
                if let Some(stream) = session.reuse().await {
                    pool.put(key, stream);
                }
            }
            (session, slot) => release_stream(session, &slot),
        }
    }

    /// Breaks the request off. An HTTP/2 connection lives on for its other streams.
    pub fn abandon(self) {
        if let Some(mut writer) = self.writer {
            writer.send_reset(h2::Reason::CANCEL);
            release_stream(*self.reply.session, &self.slot);
        }
    }

    /// The bare connection after a 101, with whatever the server has already sent on it.
    pub fn into_socket(self) -> Option<Socket> {
        let HttpSession::H1(mut session) = *self.reply.session else {
            return None;
        };
        // The first read returns all that came along with the head.
        let ahead = tokio::task::unconstrained(session.read_body_bytes()).now_or_never();
        let ahead = ahead.and_then(Result::ok).flatten().unwrap_or_default();
        Some(Socket::new(session.into_inner(), BytesMut::from(ahead)))
    }
}

fn release_stream(session: HttpSession, slot: &PoolSlot) {
    if let PoolSlot::Connector(connector, peer) = slot {
        // For HTTP/2 this does not wait for anything.
        connector.release_http_session(session, &**peer, Some(IDLE_TLS)).now_or_never();
    }
}
