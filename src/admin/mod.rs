//! What operators see of a running gate.

pub mod health;
pub mod logs;
