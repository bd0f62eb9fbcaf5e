//! What bytes mean: request targets, framings, content codings, model APIs, MCP, A2A and
//! negotiations. No I/O.

pub mod coding;
pub mod commerce;
pub mod framing;
pub mod model;
mod object;
pub mod rpc;
pub mod target;

#[cfg(test)]
mod tests;
