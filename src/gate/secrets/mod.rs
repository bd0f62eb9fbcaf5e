//! Credentials that the gate adds to the agent's calls, and keeps out of the replies.

mod attach;
mod credential;
mod redactor;
mod source;

pub(super) use attach::{attach, stray_placeholder};
pub use source::{read, set_variables, unreadable, variable};
