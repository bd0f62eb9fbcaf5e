//! The audit log: what was agreed, decided and spent, in a chain that shows tampering.

pub mod audit;
mod echo;
mod file;
mod flood;
mod journal;
pub mod line;
mod outbox;
mod reader;
pub mod receipt;
mod retention;
pub mod scitt;
pub mod stderr;

pub use flood::STRANGERS;
pub use journal::{Journal, Observer, Writer};
pub use outbox::{Outbox, StatementSigner};
pub use reader::{LogLine, LogReader};
