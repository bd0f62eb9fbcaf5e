//! Moves one request and its reply between two connections, through filters, until a stop fires.
//!
//! One relay serves every kind of traffic, so that each gets the same timers and cuts. It knows
//! no gate, policy or log.

mod drain;
mod exchange;
mod filter;
mod headers;
mod json;
mod relayed;
mod replay;
mod reply;
mod request;
mod run;
mod size_limit;
mod splice;
mod stops;

pub use drain::drain;
pub use exchange::Relay;
pub use filter::{Filter, FilterChain, Passed};
pub use headers::DENIED_HEADER;
pub use json::{JsonEditor, JsonFilter};
pub use relayed::{Delivery, Progress, Relayed};
pub use request::UpstreamRequest;
pub use size_limit::SizeLimit;
pub use splice::Splice;
pub use stops::{Stop, Stops};
