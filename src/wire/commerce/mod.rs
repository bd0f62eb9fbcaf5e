//! Negotiations that bind an agent's owner: A2CN and OAP, and Concordia's receipts for them.
//!
//! A [`Deal`] is fed each request and reply. It refuses what breaks the protocol, and reports the
//! signatures to check, the commitments made and the evidence to keep.

pub mod a2cn;
mod binding;
pub mod concordia;
mod deal;
mod endpoint;
mod findings;
mod members;
mod message;
pub mod oap;
mod offer;
mod signer;
mod table;

pub use binding::holds_commitment;
pub use deal::Deal;
pub use endpoint::{A2CN_MEDIA_TYPE, OAP_MANIFEST, locate, recognise, resembles};
pub use findings::{Evidence, Findings, Proof, Signed, Violation};
pub use members::{MAX_EXACT, merge, pick};
pub use message::{MAX_MESSAGE, Reply, Request, shape_error};
pub use offer::{Action, Commitment, Offer};
pub use signer::{Signer, new_id};
pub use table::{Stage, Table};

#[cfg(test)]
mod tests;
