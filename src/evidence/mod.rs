//! The audit log: what was agreed, decided and spent, in a chain that shows tampering.

pub mod audit;
mod echo;
mod file;
mod journal;
pub mod line;
mod outbox;
pub mod receipt;
pub mod scitt;

pub use file::segments;
pub use journal::{Journal, Observer, Writer};
pub use outbox::{Notary, Outbox};
