//! MCP and A2A: what a request asks for, read from its body and not from what its headers claim.

pub mod a2a;
mod error;
mod mcp;
pub mod oauth;
mod parse;
pub mod reply;
mod request;

pub use error::{is_a2a_call, json_rpc_error, outline, shape_rest_error};
pub use request::{Intent, Rpc};

#[cfg(test)]
mod tests;
