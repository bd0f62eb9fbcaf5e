//! What bytes mean: request targets, framings, content codings, model APIs, MCP, A2A and
//! negotiations. No I/O.

pub mod coding;
pub mod commerce;
pub mod framing;
pub mod model;
pub mod object;
mod protocol;
pub mod rpc;
pub mod target;

pub use protocol::Protocol;

#[cfg(test)]
mod tests;
