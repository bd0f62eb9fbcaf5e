//! Refusals: the codes of the interface, and the reason that goes with each.

use std::fmt;
use std::time::Duration;

use http::StatusCode;

use super::{Remedy, Shortfall};
use crate::atn::handshake::HandshakeError;
use crate::atn::{clip, without_queries};
use crate::wire::commerce::Violation;

vocabulary! {
    Code {
        SessionRequired = "session_required",
        BudgetExhausted = "budget_exhausted",
        DestinationNotListed = "destination_not_listed",
        ExternalCallsForbidden = "external_calls_forbidden",
        PrivateAddress = "private_address",
        SubInvocationForbidden = "sub_invocation_forbidden",
        OutOfScope = "out_of_scope",
        EffectExceeded = "effect_exceeded",
        OutsideTimeWindow = "outside_time_window",
        DataResidency = "data_residency",
        HandshakeRejected = "handshake_rejected",
        ApprovalRequired = "approval_required",
        MandateExceeded = "mandate_exceeded",
        Unmeterable = "unmeterable",
        Malformed = "malformed",
        ProtocolViolation = "protocol_violation",
        RequestTooLarge = "request_too_large",
        RateLimited = "rate_limited",
        HandshakeFailed = "handshake_failed",
        ResponseTooLarge = "response_too_large",
        StoreUnavailable = "store_unavailable",
    }
}

impl Code {
    pub fn because(self, detail: impl fmt::Display) -> Refusal {
        Refusal {
            code: self,
            status: self.status(),
            detail: clip(match self {
                Self::Malformed => without_queries(detail.to_string()),
                _ => detail.to_string(),
            }),
            imposed_by: None,
            retry_after: None,
            native: None,
            approval: None,
            remedies: Box::default(),
            shortfall: None,
        }
    }

    fn status(self) -> StatusCode {
        match self {
            Self::SessionRequired => StatusCode::UNAUTHORIZED,
            // SDKs would retry a 429.
            Self::BudgetExhausted => StatusCode::PAYMENT_REQUIRED,
            Self::DestinationNotListed
            | Self::ExternalCallsForbidden
            | Self::PrivateAddress
            | Self::SubInvocationForbidden
            | Self::OutOfScope
            | Self::EffectExceeded
            | Self::OutsideTimeWindow
            | Self::DataResidency
            | Self::HandshakeRejected
            | Self::ApprovalRequired
            | Self::MandateExceeded
            | Self::Unmeterable => StatusCode::FORBIDDEN,
            Self::Malformed => StatusCode::BAD_REQUEST,
            Self::ProtocolViolation => StatusCode::CONFLICT,
            Self::RequestTooLarge => StatusCode::PAYLOAD_TOO_LARGE,
            Self::RateLimited => StatusCode::TOO_MANY_REQUESTS,
            Self::HandshakeFailed | Self::ResponseTooLarge => StatusCode::BAD_GATEWAY,
            Self::StoreUnavailable => StatusCode::SERVICE_UNAVAILABLE,
        }
    }
}

#[derive(Clone, Debug, thiserror::Error)]
#[error("{code}: {detail}")]
pub struct Refusal {
    pub code: Code,
    pub status: StatusCode,
    /// Names the rule and the way out.
    pub detail: String,
    pub retry_after: Option<Duration>,
    /// The negotiation protocol's own code for it.
    pub native: Option<&'static str>,
    /// The id of the approval that it waits for.
    pub approval: Option<Box<str>>,
    /// With all of these, the call would pass. There are none if no flag would do that.
    pub remedies: Box<[Remedy]>,
    pub shortfall: Option<Box<Shortfall>>,
    /// The key of the session's budget, or the id of the session, that keeps a model out of reach.
    pub imposed_by: Option<Box<str>>,
}

impl Refusal {
    pub fn remedied_by(self, remedy: impl Into<Option<Remedy>>) -> Self {
        Self { remedies: remedy.into().into_iter().collect(), ..self }
    }

    /// Adds another cause, so that mending this one does not only uncover the next.
    pub fn and(self, other: Self) -> Self {
        const MOST_REMEDIES: usize = 16;
        if self.detail.contains(&other.detail) {
            return self;
        }
        let mut remedies = Vec::new();
        if !self.remedies.is_empty() && !other.remedies.is_empty() {
            remedies = self.remedies.to_vec();
            remedies.extend(other.remedies.into_iter().filter(|new| !self.remedies.contains(new)));
        }
        let detail = clip(format!("{}; also, {}", self.detail, other.detail));
        let remedies = Some(remedies).filter(|all| all.len() <= MOST_REMEDIES).unwrap_or_default();
        Self { detail, remedies: remedies.into(), ..self }
    }

    pub fn retry_after(mut self, wait: Duration) -> Self {
        self.retry_after = Some(wait);
        self
    }
}

impl From<HandshakeError> for Refusal {
    fn from(error: HandshakeError) -> Self {
        match error {
            HandshakeError::Rejected(reason) | HandshakeError::Wants(reason, _) => {
                Code::HandshakeRejected.because(reason)
            }
            HandshakeError::Failed(reason) | HandshakeError::OtherKey(reason) => {
                Code::HandshakeFailed.because(reason)
            }
        }
    }
}

impl From<Violation> for Refusal {
    fn from(Violation { code, detail }: Violation) -> Self {
        let ours =
            if code == Violation::INVALID { Code::Malformed } else { Code::ProtocolViolation };
        Self { native: Some(code), ..ours.because(detail) }
    }
}
