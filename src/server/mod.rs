//! Listeners, connections, CONNECT, transparent capture, DNS and shutdown.

mod connection;
mod dns;
mod fake_ips;
mod listeners;
mod shutdown;
mod sniff;
mod transparent;
mod tunnel;

pub use listeners::{AgentListeners, Listeners, accept, bind};
