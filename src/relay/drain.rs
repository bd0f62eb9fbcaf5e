//! Reads on in a reply that no client waits for any more.

use std::time::Duration;

use super::filter::FilterChain;
use crate::net::{Part, Upstream};

/// How much of an unwanted reply is read, so that an endless one cannot keep a core busy.
pub(super) const MOST_DRAINED: usize = 256 << 20;

/// A server that hangs up on a broken upload may be at work on the request all the same.
const AFTER_HANG_UP: Duration = Duration::from_secs(30);

/// Reads the rest of the reply for `filters` alone to see. It completes when the server is done.
pub async fn drain(upstream: &mut Upstream, mut filters: FilterChain<'_>) {
    // Otherwise the server would wait for the rest of the body, and we for its reply.
    if !upstream.upload_ended {
        upstream.cancel_upload().await;
    }
    if !upstream.has_head() {
        match upstream.read_head().await {
            Ok(mut head) => drop(filters.head(&mut head)),
            Err(_) if upstream.upload_ended => return,
            Err(_) => return tokio::time::sleep(AFTER_HANG_UP).await,
        }
    }
    let mut read = 0;
    while read <= MOST_DRAINED {
        match upstream.read().await {
            Ok(Part::Body(piece)) => {
                read += piece.len();
                filters.body(piece).await;
            }
            Ok(Part::End(_)) => return drop(filters.end().await),
            Err(_) => return,
        }
    }
    std::future::pending().await
}
