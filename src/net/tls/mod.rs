//! Certificates: the interception CA, the inbound listener's own, and the roots that we trust.

mod authority;
mod config;
pub mod jks;
mod listed;
mod listener;
mod probe;
pub mod roots;

pub use authority::Authority;
pub use config::{HANDSHAKE_TIMEOUT, client_builder, provider, server_params};
pub use listed::roots_naming;
pub use listener::{client_verifier, configured, self_signed, spiffe_id};
pub use probe::presented_certificates;
