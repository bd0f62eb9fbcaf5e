//! One request on its way through the gate, and the log of what was decided about it.

use std::sync::Arc;
use std::time::Duration;

use bytes::{Bytes, BytesMut};
use pingora_core::protocols::http::ServerSession;
use pingora_core::protocols::http::v1::common::is_expect_continue_req;
use pingora_http::RequestHeader;
use tokio::time::timeout;

use super::Gate;
use super::pump::Splice;
use crate::atn::url::Origin;
use crate::decide::{Call, Clearance, Code, Refusal};
use crate::wire::model::Api;
use crate::wire::target::content_length;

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

/// What the log says about a request.
#[derive(Clone, Default)]
pub struct Subject {
    pub is_inbound: bool,
    pub call: Option<Call>,
    pub peer: Option<String>,
    pub session_id: Option<String>,
    pub capability: Option<String>,
}

macro_rules! decision {
    ($level:ident, $subject:expr, $($fields:tt)+) => {
        tracing::$level!(
            event = "decision",
            direction = if $subject.is_inbound { "inbound" } else { "outbound" },
            method = $subject.call.as_ref().map(|call| call.method.as_str()),
            url = $subject.call.as_ref().map(|call| tracing::field::display(&call.url)),
            peer = $subject.peer,
            session_id = $subject.session_id,
            capability = $subject.capability,
            $($fields)+
        )
    };
}

impl Subject {
    pub fn log_allowed(&self, clearance: &Clearance) {
        match &clearance.waived {
            None => decision!(info, self, verdict = "allow", rule = clearance.rule),
            Some(refusal) => self.log_refusal("observe", refusal),
        }
    }

    pub fn log_refusal(&self, verdict: &str, refusal: &Refusal) {
        decision!(warn, self, verdict, code = refusal.code.as_str(), detail = refusal.detail);
    }

    /// `verdict` says whether a refusal came before the reply or cut it short.
    pub fn log_failure(&self, verdict: &str, failure: &Failure) {
        let url = self.call.as_ref().map(|call| tracing::field::display(&call.url));
        match failure {
            Failure::Refused(refusal) => self.log_refusal(verdict, refusal),
            Failure::Upstream(detail) => tracing::warn!(event = "upstream_failed", url, detail),
            Failure::ClientGone => tracing::debug!(event = "client_gone", url),
        }
    }
}

pub struct Visit<'a> {
    pub gate: &'a Arc<Gate>,
    pub down: &'a mut ServerSession,
    pub subject: Subject,
    /// The model API in whose shape errors are given.
    pub api: Option<Api>,
    has_continued: bool,
}

impl<'a> Visit<'a> {
    pub fn new(gate: &'a Arc<Gate>, down: &'a mut ServerSession, is_inbound: bool) -> Self {
        Self {
            gate,
            down,
            subject: Subject { is_inbound, ..Subject::default() },
            api: None,
            has_continued: false,
        }
    }

    pub fn head(&self) -> &RequestHeader {
        self.down.req_header()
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
        timeout(BODY_TIMEOUT, read).await.map_err(|_| too_slow())?
    }
}
