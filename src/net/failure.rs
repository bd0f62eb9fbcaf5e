//! Why a request got no whole reply, and whose fault that is.

use pingora_core::ErrorType;

use crate::decide::{Code, Refusal};
use crate::store::Unavailable;

#[derive(Debug)]
pub enum Failure {
    /// The gate's own decision.
    Refused(Refusal),
    /// The server could not be reached, or broke off.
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
    /// The code of an [`Upstream`](Self::Upstream) failure, in replies and in metrics.
    pub const UPSTREAM_CODE: &str = "upstream_failed";

    pub fn code(&self) -> &'static str {
        match self {
            Self::Refused(refusal) => refusal.code.as_str(),
            Self::Upstream(_) => Self::UPSTREAM_CODE,
            Self::ClientGone => "client_gone",
        }
    }

    /// For an error in reading the request's body.
    pub fn of_client(error: &pingora_core::Error) -> Self {
        match error.etype {
            ErrorType::Custom(_) => {
                Code::Malformed.because("the body's chunked encoding is invalid").into()
            }
            _ => Self::ClientGone,
        }
    }
}

/// An error in a few words. Pingora's own contexts may quote headers, so most are left out.
pub fn describe(error: &pingora_core::Error) -> String {
    if let (ErrorType::TLSHandshakeFailure, Some(context)) = (&error.etype, &error.context) {
        let cause = context.as_str().rsplit("cause: ").next().unwrap_or_default();
        return cause.split(", SNI: ").next().unwrap_or_default().to_owned();
    }
    let root: &dyn std::error::Error = error.root_cause();
    let mut causes = std::iter::successors(Some(root), |cause| cause.source());
    let plain = causes.find(|cause| cause.is::<std::io::Error>() || cause.is::<h2::Error>());
    match plain.map(ToString::to_string) {
        Some(text) if text.contains("close_notify") => "it closed the connection".into(),
        Some(text) => crate::atn::without_error_numbers(&text),
        None => error.etype.as_str().to_owned(),
    }
}
