//! Accepts connections, and finds each a seat in its listener's share.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Context;
use tokio::io::AsyncWriteExt;
use tokio::net::{TcpListener, TcpSocket, TcpStream};
use tokio::time::{Instant, sleep, timeout};

use super::shutdown::ShutdownWatch;
use crate::decide::Refusal;
use crate::gate::refusal_text;
use crate::net::{Seat, Share, Socket};

/// How long a connection waits for a place, while those behind it wait in the kernel's queue.
const PATIENCE: Duration = Duration::from_secs(2);

pub struct Accepted {
    pub stream: TcpStream,
    pub client: SocketAddr,
    pub seat: Arc<Seat>,
}

impl Accepted {
    pub fn into_socket(self) -> (Socket, Arc<Seat>) {
        (Socket::new(self.seat.occupy(self.stream), Default::default()), self.seat)
    }
}

pub fn bind(name: &str, address: SocketAddr) -> anyhow::Result<TcpListener> {
    let listen = || {
        let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
        socket.set_reuseaddr(true)?;
        socket.set_keepalive(true)?;
        socket.bind(address)?;
        socket.listen(4096)
    };
    listen().with_context(|| format!("listen.{name}: cannot listen on {address}"))
}

/// Gives each connection to `serve`, in a task of its own. It never returns.
pub async fn accept<F>(listener: TcpListener, share: Arc<Share>, serve: impl Fn(Accepted) -> F)
where
    F: Future<Output = ()> + Send + 'static,
{
    accept_on(&listener, &share, &serve).await
}

/// Ends with the connections that are still queued: a client that has written and gone is judged too.
pub(super) fn accept_until_closing<F>(
    listener: TcpListener,
    share: Arc<Share>,
    mut shutdown: ShutdownWatch,
    serve: impl Fn(Accepted) -> F,
) -> impl Future<Output = ()>
where
    F: Future<Output = ()> + Send + 'static,
{
    shutdown.requests.clone().track_future(async move {
        tokio::select! {
            () = accept_on(&listener, &share, &serve) => {}
            _ = shutdown.closing.wait_for(|&is_closing| is_closing) => {}
        }
        let Ok(queue) = listener.into_std() else { return };
        while let Ok((stream, client)) = queue.accept() {
            let stream = stream.set_nonblocking(true).and_then(|()| TcpStream::from_std(stream));
            if let (Ok(stream), Ok(seat)) = (stream, Seat::take(&share, client.ip())) {
                tokio::spawn(serve(Accepted { stream, client, seat }));
            }
        }
    })
}

async fn accept_on<F>(listener: &TcpListener, share: &Arc<Share>, serve: &impl Fn(Accepted) -> F)
where
    F: Future<Output = ()> + Send + 'static,
{
    let mut is_full = false;
    loop {
        let (stream, client) = next_connection(listener).await;
        let deadline = Instant::now() + if is_full { Duration::ZERO } else { PATIENCE };
        let mut seat = Seat::take(share, client.ip());
        while seat.is_err() && Instant::now() < deadline {
            sleep(Duration::from_millis(10)).await;
            seat = Seat::take(share, client.ip());
        }
        let was_full = std::mem::replace(&mut is_full, seat.is_err());
        match seat {
            Ok(seat) => drop(tokio::spawn(serve(Accepted { stream, client, seat }))),
            Err(refusal) => turn_away(stream, &refusal, was_full).await,
        }
        // A connection that has made way must get to close before the next one comes.
        tokio::task::yield_now().await;
    }
}

pub async fn next_connection(listener: &TcpListener) -> (TcpStream, SocketAddr) {
    loop {
        match listener.accept().await {
            Ok((stream, client)) => {
                let _ = stream.set_nodelay(true);
                return (stream, client);
            }
            Err(error) => {
                // Most often we are out of file descriptors, and trying at once would spin.
                tracing::warn!(event = "accept_failed", detail = error.to_string());
                sleep(Duration::from_millis(100)).await;
            }
        }
    }
}

/// It has no place, so it gets no task either.
async fn turn_away(stream: TcpStream, refusal: &Refusal, is_logged: bool) {
    if !is_logged {
        tracing::warn!(event = "accept_failed", detail = refusal.detail);
    }
    let mut socket = Socket::new(stream, Default::default());
    let _ = timeout(Duration::from_millis(20), async {
        let _ = socket.write_all(&refusal_text(refusal)).await;
        socket.linger().await
    })
    .await;
}
