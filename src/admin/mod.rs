//! What operators see of a running gate.

pub mod api;
mod console;
pub mod exporters;
pub mod health;
pub mod http;
pub mod logs;
mod otlp;
pub mod probes;
mod status;
