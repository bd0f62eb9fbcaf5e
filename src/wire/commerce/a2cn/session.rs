//! What is known of a session.

use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::Version;
use crate::atn::Time;
use crate::wire::commerce::Table;
use crate::wire::commerce::concordia::Status;

#[derive(Clone, Serialize, Deserialize)]
pub struct Session {
    pub table: Table,
    pub(super) version: Version,
    pub(super) init: Value,
    pub(super) ack: Value,
    pub(super) deadline: Time,
    pub(super) round: u64,
    /// Since when the party whose turn it is has had it, from the first offer on.
    #[serde(default)]
    pub(super) round_started: Option<Time>,
    pub(super) turn: String,
    /// For each act, its signed hash and its `message_id`. Their count is the sequence number.
    pub(super) acts: Vec<(String, String)>,
    pub(super) offer_hashes: Vec<String>,
    pub(super) first_offer_at: Value,
    pub(super) acceptance: Option<Value>,
    pub(super) is_recorded: bool,
    /// The state that the host last reported. It may rest on acts that we have yet to see.
    pub(super) reported: String,
    /// The hash of the offer for which the host awaits a person.
    pub(super) paused_on: Option<String>,
    pub(super) aftermath: PostCommitment,
}

#[derive(Clone, Default, Serialize, Deserialize)]
pub(super) struct PostCommitment {
    /// The ids of the delivery notice and of the dispute notice.
    pub(super) notice: Option<String>,
    pub(super) dispute: Option<String>,
    pub(super) status: Option<Status>,
    /// The hash of the last message, which may be sent again.
    pub(super) last: String,
    /// Whether the delivery window has been attested as missed.
    #[serde(default)]
    pub(super) is_overdue: bool,
}

impl Session {
    pub fn version(&self) -> Version {
        self.version
    }

    /// The round, and the most that there may be.
    pub fn rounds(&self) -> (u64, u64) {
        (self.round, self.max_rounds())
    }

    /// Changes with each act.
    pub fn sequence_number(&self) -> usize {
        self.acts.len()
    }

    pub fn params(&self) -> &Value {
        &self.ack["session_params_accepted"]
    }

    pub(super) fn max_rounds(&self) -> u64 {
        self.params()["max_rounds"].as_u64().unwrap_or_default()
    }
}
