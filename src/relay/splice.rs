//! Copies bytes both ways, for tunnels and WebSockets.

use std::any::Any;
use std::io;
use std::pin::pin;

use futures_util::future::{Either, select};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::time::timeout;

use super::drain::MOST_DRAINED;
use super::size_limit::SizeLimit;
use super::stops::Stops;
use crate::decide::Refusal;
use crate::net::{IDLE_TIMEOUT, Socket};

pub struct Splice {
    /// What the client is told before the bytes start.
    pub head: Vec<u8>,
    server: Socket,
    stops: Stops,
    /// Binds all that the server sends.
    pub limit: Option<SizeLimit>,
    /// Dropped when the splice ends.
    pub guard: Option<Box<dyn Any + Send>>,
}

impl Splice {
    pub fn new(head: Vec<u8>, server: Socket, stops: Stops) -> Self {
        Self { head, server, stops, limit: None, guard: None }
    }

    /// `on_cut` is told the reason at once, if a stop or the limit ends the splice.
    pub async fn run(mut self, client: Socket, on_cut: impl FnOnce(&Refusal)) {
        let (from_client, to_client) = tokio::io::split(client);
        let (mut from_server, mut to_server) = tokio::io::split(self.server);
        let copy_both = async {
            let up = pin!(copy(from_client, &mut to_server, None));
            let down = pin!(copy(&mut from_server, to_client, self.limit.as_ref()));
            // One direction may end long before the other.
            match select(up, down).await {
                Either::Left((Ok(None), rest)) => timeout(IDLE_TIMEOUT, rest).await.ok()?.ok()?,
                Either::Right((Ok(None), rest)) => timeout(IDLE_TIMEOUT, rest).await.ok()?.ok()?,
                Either::Left((ended, _)) | Either::Right((ended, _)) => ended.ok()?,
            }
        };
        // The stops come first, so that nothing more passes once one has fired.
        let cut = tokio::select! {
            biased;
            reason = self.stops.fired(true, true) => Some(reason),
            reason = copy_both => reason,
        };
        if let Some(reason) = cut {
            on_cut(&reason);
        }
        // However the client's side ended, the guard lasts until the server has closed too.
        if let Some(stop) = self.stops.always.filter(|_| self.guard.is_some()) {
            let closed = async {
                to_server.shutdown().await?;
                tokio::io::copy(&mut from_server.take(MOST_DRAINED as u64), &mut tokio::io::sink())
                    .await
            };
            select(pin!(closed), stop).await;
        }
    }
}

/// Copies to the end and passes that on, or else says why it stopped short.
async fn copy(
    from: impl AsyncRead + Unpin,
    mut to: impl AsyncWrite + Unpin,
    limit: Option<&SizeLimit>,
) -> io::Result<Option<Refusal>> {
    let mut allowed = from.take(limit.map_or(u64::MAX, |size| size.limit));
    tokio::io::copy(&mut allowed, &mut to).await?;
    if allowed.limit() == 0 && allowed.into_inner().read(&mut [0]).await? > 0 {
        return Ok(limit.map(SizeLimit::refusal));
    }
    to.shutdown().await?;
    Ok(None)
}
