//! Holds a request until a person has signed for it.

mod hold;
mod notify;
mod question;
mod receipt;

pub(super) use hold::{require, require_by_rule, wait_for};
pub(super) use question::pending;
pub use receipt::settle;
