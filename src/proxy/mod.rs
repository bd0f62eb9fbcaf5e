//! The proxy itself, on pingora: listeners, interception, dialling, pumping bodies and replies.

mod body;
mod connection;
mod detour;
mod dial;
mod fetch;
mod gate;
mod inbound;
mod outbound;
mod oversight;
mod pool;
mod pump;
mod reload;
mod reply;
pub mod secrets;
mod server;
mod socket;
mod subject;
pub mod telemetry;
pub mod tls;
mod transparent;
mod visit;

pub use detour::Proxies;
pub use dial::{Dialer, Surroundings};
pub use fetch::Fetcher;
pub use gate::{Core, Gate, Setup};
pub use reply::document;
pub use server::{AgentSide, Listeners, accept, bind};
pub use socket::{Io, Socket};
