//! Moves one request and its reply between a client and a server.
//!
//! One pump serves every kind of traffic, so that each gets the same timers, cuts and settlement.
//! It never sends anything twice.

mod ending;
mod exchange;
mod filter;
mod headers;
mod messages;
mod splice;
mod stops;
mod upstream;

use std::time::Duration;

pub use ending::Ending;
pub use exchange::forward;
pub use filter::{Filter, Passed, SizeLimit};
pub use headers::{DENIED_HEADER, Outgoing};
pub use messages::{Editor, Messages, ToolFilter};
use pingora_core::protocols::http::ServerSession;
use pingora_http::ResponseHeader;
pub use splice::Splice;
pub use stops::{Stop, Stops};
pub use upstream::{Home, Part, Upstream, describe};

/// How long either side may refuse to take a piece that we have for it.
pub const WRITE_TIMEOUT: Duration = Duration::from_secs(60);

/// How long an exchange may be silent. Reasoning models can think for many minutes.
const IDLE_TIMEOUT: Duration = Duration::from_secs(15 * 60);

/// How much of an unwanted reply is read, so that an endless one cannot keep a core busy.
const MOST_DISCARDED: usize = 256 << 20;

/// The largest reply that is kept back whole.
const MAX_WHOLE_REPLY: usize = 16 << 20;

/// HTTP/2 flow control, and so the most that is buffered for one stream.
pub const STREAM_WINDOW: u32 = 256 << 10;

/// Writes a reply's head. Over HTTP/2 it can end the stream, which gRPC's errors rely on.
pub async fn write_head(
    down: &mut ServerSession,
    head: ResponseHeader,
    is_last: bool,
) -> pingora_core::Result<()> {
    match down {
        ServerSession::H2(session) => session.write_response_header(Box::new(head), is_last),
        down => {
            let write =
                tokio::time::timeout(WRITE_TIMEOUT, down.write_response_header(Box::new(head)));
            write.await.unwrap_or_else(|_| pingora_core::Error::err(pingora_core::WriteTimedout))
        }
    }
}
