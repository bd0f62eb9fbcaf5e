//! Listeners, connections, CONNECT, transparent capture, DNS and shutdown.

mod accept;
mod connection;
mod dns;
mod fake_ips;
mod listeners;
mod shutdown;
mod sniff;
mod transparent;
mod tunnel;

pub use accept::{Accepted, accept, bind, next_connection};
pub use listeners::{AgentListeners, Listeners};
