//! The audit log: what was agreed, decided and spent, in a chain that shows tampering.

mod file;
mod journal;
pub mod line;

pub use file::segments;
pub use journal::{Journal, Observer, Writer};
