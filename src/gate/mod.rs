//! What happens to one request: admit, parse, classify, decide, reserve, relay, settle, record.
//!
//! [`handle`] is the way in. `docs/architecture.md` follows two requests from there.

pub mod approval;
pub mod ask;
mod body;
mod context;
mod deal;
mod entries;
mod forward;
mod handler;
mod inbound;
mod info;
mod mcp;
pub mod metrics;
mod next;
mod outbound;
mod reply;
pub mod secrets;
mod state;
mod stops;
pub mod telemetry;
mod tool_filter;
pub mod tunnel;

pub use context::Outcome;
pub use deal::watch_deliveries;
pub use handler::{Source, handle, refuse, refuse_unreadable};
pub use inbound::Caller;
pub use info::{Direction, RequestInfo};
pub use next::{Next, Passthrough};
pub use reply::{document, refusal_text, respond};
pub use state::{Config, Core, Gate, Held};
