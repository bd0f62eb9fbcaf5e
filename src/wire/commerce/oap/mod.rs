//! An OAP negotiation (RFC 0002). Where the RFC is silent, this follows our own profile, which
//! `docs/commerce.md` sets out.

mod bounds;
mod compose;
mod negotiation;
mod signed;

pub use bounds::{Bounds, is_regulated};
pub use negotiation::Negotiation;
pub(super) use negotiation::check_outside;
pub use signed::{agreement_proofs, is_agreement, is_binding, is_proposal, message_proof};
