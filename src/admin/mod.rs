//! What operators see of a running gate.

pub mod health;
pub mod http;
pub mod logs;
