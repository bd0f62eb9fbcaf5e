//! What operators see of a running gate.

pub mod api;
mod console;
pub mod exporters;
pub mod gauges;
pub mod health;
pub mod http;
pub mod https;
pub mod logs;
mod otlp;
pub mod probes;
mod status;
