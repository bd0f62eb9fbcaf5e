//! What a run and its owner's commands say to each other.

use serde::{Deserialize, Serialize};

use crate::atn::Usd;
use crate::atn::url::Destination;

#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Answer {
    Once,
    ForRun,
    Deny,
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Request {
    Look,
    /// For the held call with this id.
    Answer(u64, Answer),
    /// For all that a pattern matches.
    Allow(Destination, Answer),
    Internal(Destination),
    MaxCost(Usd),
}

#[derive(Serialize, Deserialize)]
pub struct Reply {
    /// What was done, or why not.
    pub outcome: Result<String, String>,
    pub view: View,
}

#[derive(Default, Serialize, Deserialize)]
pub struct View {
    pub run: String,
    pub command: String,
    pub seconds: u64,
    pub asks: bool,
    pub allowed: u64,
    pub refused: u64,
    pub tokens: u64,
    pub cost_usd: Usd,
    pub budgets: Vec<BudgetView>,
    /// The oldest first.
    pub held: Vec<HeldView>,
    /// The newest first.
    pub recent: Vec<Event>,
    /// What the owner has allowed for the run, as flags.
    pub added: String,
}

#[derive(Serialize, Deserialize)]
pub struct BudgetView {
    pub name: String,
    pub spent: String,
    pub limit: String,
    pub percent: u64,
}

#[derive(Serialize, Deserialize)]
pub struct HeldView {
    pub id: u64,
    pub call: String,
    pub seconds: u64,
    pub why: String,
    /// What each of the two answers that allow would add, as flags.
    pub once: String,
    pub for_run: String,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct Event {
    pub verdict: String,
    pub call: String,
    pub note: String,
    pub times: u64,
}
