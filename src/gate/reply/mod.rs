//! The replies that the gate writes itself. This is the one place where errors become HTTP.

mod problem;
mod send;
mod shape;

pub use problem::{document, problem};
pub use send::{cut, fail, refusal_text, refuse_at_once, respond};
