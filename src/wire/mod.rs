//! What bytes mean: request targets, framings, content codings model APIs, MCP and A2A. No I/O.

pub mod coding;
pub mod framing;
pub mod model;
mod object;
pub mod rpc;
pub mod target;

#[cfg(test)]
mod tests;
