//! The parts of MCP that lie beside its endpoint.

mod login;
mod old_transport;

pub use login::{LoginReader, recognise_login};
pub use old_transport::{OldStreamWatcher, Unanswered, admit_to_stream, redirect_to_stream};
