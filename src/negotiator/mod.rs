//! With `mandate.key`, the MCP server through which the agent negotiates. The agent chooses the
//! terms. The gate writes and signs each message, and sends it through [`crate::gate::handle`] as it
//! would the agent's own, so none of the rules is here.

mod a2cn;
mod aftermath;
mod courier;
mod declared;
mod discovery;
mod invitations;
mod mcp;
mod oap;
mod report;
mod talks;
mod terms;
mod tools;

pub use mcp::{is_called, serve};
