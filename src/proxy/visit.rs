//! One request on its way through the gate.

use std::sync::Arc;
use std::time::Duration;

use bytes::{Bytes, BytesMut};
use pingora_core::protocols::http::ServerSession;
use pingora_core::protocols::http::v1::common::is_expect_continue_req;
use pingora_http::{RequestHeader, ResponseHeader};
use tokio::time::timeout;

use super::Gate;
use super::body::{self, MAX_BODY};
use super::pump::{Splice, write_head};
use super::socket::Cork;
use super::subject::Subject;
use super::telemetry::Measure;
use crate::atn::url::Origin;
use crate::decide::{Call, Code, Refusal};
use crate::store::Unavailable;
use crate::wire::commerce;
use crate::wire::rpc::{Protocol, Rpc};
use crate::wire::target::{content_length, is_grpc, is_websocket};

/// How long a body that we read whole may take to arrive.
const BODY_TIMEOUT: Duration = Duration::from_secs(60);

/// What becomes of the connection once a request has been dealt with.
pub enum After {
    KeepAlive,
    /// End it so that the client can tell that the reply is not whole.
    Close,
    /// It carries bytes from now on.
    Splice(Box<Splice>),
    /// It is a tunnel, whose first bytes will say how to treat it.
    Connect(Origin),
}

#[derive(Debug)]
pub enum Failure {
    Refused(Refusal),
    /// The server could not be reached, or broke off. That is no decision of ours.
    Upstream(String),
    ClientGone,
}

impl From<Refusal> for Failure {
    fn from(refusal: Refusal) -> Self {
        Self::Refused(refusal)
    }
}

impl From<Unavailable> for Failure {
    fn from(error: Unavailable) -> Self {
        Self::Refused(error.into())
    }
}

impl Failure {
    /// For an error in reading the request's body.
    pub fn of_client(error: &pingora_core::Error) -> Self {
        match error.etype {
            pingora_core::ErrorType::Custom(_) => {
                Code::Malformed.because("the body's chunked encoding is invalid").into()
            }
            _ => Self::ClientGone,
        }
    }
}

pub struct Visit<'a> {
    pub gate: &'a Arc<Gate>,
    pub down: &'a mut ServerSession,
    cork: &'a Cork,
    pub subject: Subject,
    /// The request's body, if it has been read whole.
    pub body: Option<Bytes>,
    pub(super) measure: Option<Measure>,
    has_continued: bool,
}

impl<'a> Visit<'a> {
    pub fn new(
        gate: &'a Arc<Gate>,
        down: &'a mut ServerSession,
        cork: &'a Cork,
        is_inbound: bool,
    ) -> Self {
        Self {
            gate,
            down,
            cork,
            subject: Subject::new(&gate.journal, is_inbound),
            body: None,
            measure: None,
            has_continued: false,
        }
    }

    pub fn head(&self) -> &RequestHeader {
        self.down.req_header()
    }

    /// Sends a reply whose head gives its length.
    pub async fn write_whole(
        &mut self,
        head: ResponseHeader,
        body: Bytes,
    ) -> pingora_core::Result<()> {
        if body.is_empty() {
            return write_head(self.down, head, true).await;
        }
        // HTTP/2 shares its socket among requests, and gathers their frames itself.
        self.cork.set(!self.down.is_http2());
        let written = write_head(self.down, head, false).await;
        self.cork.set(false);
        written?;
        self.down.write_response_body(body, true).await
    }

    /// Whether the client holds its body back until it is told to go on.
    pub fn awaits_continue(&self) -> bool {
        !self.has_continued && is_expect_continue_req(self.head())
    }

    pub async fn invite_body(&mut self) -> Result<(), Failure> {
        if self.awaits_continue() {
            self.has_continued = true;
            // Pingora takes a reply that precedes the body's end for a reason to close.
            self.down.set_close_on_response_before_downstream_finish(false);
            self.down.write_continue_response().await.map_err(|_| Failure::ClientGone)?;
            self.down.set_close_on_response_before_downstream_finish(true);
        }
        Ok(())
    }

    pub async fn read_body(&mut self, limit: usize) -> Result<Bytes, Failure> {
        if let Some(body) = &self.body {
            return Ok(body.clone());
        }
        let too_large = || Code::RequestTooLarge.because(format!("the body is over {limit} bytes"));
        if content_length(&self.head().headers).is_some_and(|length| length > limit as u64) {
            return Err(too_large().into());
        }
        self.invite_body().await?;
        let read = async {
            let mut body = BytesMut::new();
            while let Some(piece) =
                self.down.read_request_body().await.map_err(|e| Failure::of_client(&e))?
            {
                if body.len() + piece.len() > limit {
                    return Err(too_large().into());
                }
                body.extend_from_slice(&piece);
            }
            Ok(body.freeze())
        };
        let too_slow =
            || Code::Malformed.because(format!("the body took over {} s", BODY_TIMEOUT.as_secs()));
        let body: Result<Bytes, Failure> =
            timeout(BODY_TIMEOUT, read).await.map_err(|_| too_slow())?;
        Ok(self.body.insert(body?).clone())
    }

    /// Reads what a request asks for, if it is in a protocol that is judged by its body.
    pub async fn read_rpc(
        &mut self,
        protocol: Option<Protocol>,
        call: &mut Call,
    ) -> Result<(), Failure> {
        // Under a mandate, what shows itself to be a negotiation is taken for one.
        let shown = self
            .gate
            .policy
            .mandate
            .as_ref()
            .and_then(|_| commerce::recognise(call.url.path.as_str(), &self.head().headers));
        let protocol = protocol.filter(|own| own.is_commerce()).or(shown).or(protocol);
        let Some(protocol) = protocol.filter(|_| call.rpc.is_none()) else {
            return Ok(());
        };
        self.subject.protocol = Some(protocol);
        if is_websocket(self.head()) || is_grpc(self.head()) {
            let detail = format!("the gate reads {protocol} over plain HTTP only");
            return Err(Code::OutOfScope.because(detail).into());
        }
        let body = self
            .read_body(if protocol.is_commerce() { commerce::MAX_MESSAGE } else { MAX_BODY })
            .await?;
        let path = call
            .url
            .path
            .segments()
            .ok_or_else(|| Code::Malformed.because("the path is ambiguous"))?;
        let (method, headers) = (call.method.clone(), self.head().headers.clone());
        let parse = move |text: Bytes| Rpc::parse(protocol, &method, &path, &headers, &text);
        call.rpc = Some(Arc::new(body::interpret(self.head(), body, parse).await?));
        if let Some(logged) = &mut self.subject.call {
            logged.rpc.clone_from(&call.rpc);
        }
        Ok(())
    }
}
