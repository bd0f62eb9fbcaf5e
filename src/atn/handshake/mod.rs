//! The Agent Trust Handshake (ATN §8). Each state is a struct whose handler consumes it.
//!
//! ```text
//! initiator   HelloSent ──▶ Offer ──▶ AcceptSent ──▶ Agreement
//! responder   Hello ──▶ VerifiedHello ──▶ OfferSent ──▶ Agreement
//! ```

mod initiator;
mod message;
mod negotiation;
mod receipt;
mod responder;

use std::time::Duration;

pub use initiator::{Answered, HandshakeError, HelloSent, Offer, Reply};
pub use message::{Artifacts, Message, Request, artifact_digests, reject};
pub use negotiation::{Negotiation, Role, nothing_left};
pub use receipt::AcceptSent;
pub use responder::{Hello, OfferSent, VerifiedHello};
use serde::{Deserialize, Serialize};

use super::url::AgentId;
use super::{Capability, Time};
use crate::jose::{Jws, PublicKey};

/// ATN §8.6.
pub const TIME_LIMIT: Duration = Duration::from_secs(30);

/// ATN §16.4.
pub const LONGEST_SESSION: Duration = Duration::from_secs(7 * 86_400);

pub const TOKEN_HEADER: &str = "atn-session-token";
pub const COUNTERSIGNATURE_HEADER: &str = "atn-countersignature";

/// What a completed handshake leaves each side with.
#[derive(Debug, Serialize, Deserialize)]
pub struct Agreement {
    pub session_id: String,
    pub peer: AgentId,
    pub peer_key: PublicKey,
    pub capabilities: Vec<Capability>,
    pub artifacts: Artifacts,
    /// By our own clock.
    pub expires_at: Time,
    /// Signed by the responder.
    pub receipt: Jws,
    /// Where the links of the peer's chain can be revoked.
    pub revocations: Vec<String>,
}

/// ATN §8.6. With the hello and the accept, that makes four round trips.
const MAX_COUNTERS: usize = 2;
