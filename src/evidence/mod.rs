//! The audit log: what was agreed, decided and spent, in a chain that shows tampering.

pub mod audit;
mod echo;
mod file;
mod journal;
pub mod line;
mod outbox;
mod reader;
pub mod receipt;
pub mod scitt;

pub use journal::{Journal, Observer, Writer};
pub use outbox::{Outbox, StatementSigner};
pub use reader::{LogLine, LogReader};
