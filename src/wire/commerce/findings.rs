//! What comes of showing a message to a deal.

use serde_json::Value;

use super::Commitment;
use super::concordia::{Agreed, Fulfillment};
use crate::atn::Time;
use crate::jose::did::Method;
use crate::jose::{Embedded, Jws};

/// A message that breaks its protocol.
#[derive(Debug)]
pub struct Violation {
    /// One of A2CN's error codes, which our OAP profile shares.
    pub code: &'static str,
    pub detail: String,
}

impl Violation {
    pub const INVALID: &str = "INVALID_REQUEST";

    pub fn new(code: &'static str, detail: impl ToString) -> Self {
        Self { code, detail: detail.to_string() }
    }

    pub fn invalid(detail: impl ToString) -> Self {
        Self::new(Self::INVALID, detail)
    }
}

impl From<Violation> for String {
    fn from(violation: Violation) -> Self {
        violation.detail
    }
}

/// Refuses with a protocol's error code unless a condition holds.
macro_rules! require {
    ($condition:expr, $code:expr, $($detail:tt)+) => {
        if !$condition {
            return Err($crate::wire::commerce::Violation::new($code, format!($($detail)+)));
        }
    };
}
pub(super) use require;

pub struct Findings {
    pub now: Time,
    /// Nothing else here may be believed until each of these has been checked.
    pub proofs: Vec<Proof>,
    pub commitments: Vec<Commitment>,
    pub evidence: Vec<Evidence>,
    /// Names a bearer token, which works once, and says when it expires.
    pub token: Option<(String, Time)>,
    /// If the sender countersigns the Agreement for its own offer: when that offer expires.
    pub countersigned_expiry: Option<Time>,
}

impl Findings {
    pub fn at(now: Time) -> Self {
        Self {
            now,
            proofs: Vec::new(),
            commitments: Vec::new(),
            evidence: Vec::new(),
            token: None,
            countersigned_expiry: None,
        }
    }
}

pub enum Evidence {
    /// An A2CN transaction record, rebuilt from the messages.
    Record(Value),
    /// The host's record equals the rebuilt one, which has this hash.
    RecordMatched(Value),
    Agreement(Value),
    /// That a deal was made, for the gate to attest.
    Agreed(Agreed),
    /// News of the contract, or of its signing, that follows a record.
    Event(Value),
    /// What came of a deal, for the gate to attest.
    Outcome(Fulfillment),
    /// Someone else's attestation.
    Attested(Value),
}

pub enum Signed {
    Jws(Jws),
    Embedded(Embedded),
}

/// A signature that a key of `did` must have made.
pub struct Proof {
    pub did: String,
    /// The verification method, if the message names one.
    pub method: Option<String>,
    pub signed: Signed,
    pub what: &'static str,
    pub code: &'static str,
}

impl Proof {
    pub fn check(&self, methods: &[Method]) -> Result<(), Violation> {
        let verifies = |method: &Method| match &self.signed {
            _ if !self.method.as_ref().is_none_or(|id| method.is_named(id)) => false,
            Signed::Jws(jws) => jws.verify(&method.key).is_ok(),
            Signed::Embedded(signed) => signed.verify(&method.key).is_ok(),
        };
        let signer = self.method.as_ref().unwrap_or(&self.did);
        require!(
            methods.iter().any(verifies),
            self.code,
            "{} is not signed by {signer}",
            self.what
        );
        Ok(())
    }
}
