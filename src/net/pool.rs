//! Idle HTTP/1.1 connections to servers.
//!
//! Pingora's own pool starts a task and a timer for each one that is put back, which is a tenth of
//! what a whole request costs. Here one sweep looks after all of them.

use std::hash::{Hash, Hasher};
use std::net::SocketAddr;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use dashmap::DashMap;
use futures_util::FutureExt;
use pingora_core::protocols::Stream;
use tokio::io::AsyncReadExt;

use crate::atn::url::{Host, Origin, Scheme};

const MOST_IDLE: usize = 512;

/// Servers close idle connections too, and a request that meets such a close is not sent again.
/// So ours go first: 5 s is the shortest common default (Node, uvicorn).
const IDLE_PLAIN: Duration = Duration::from_secs(4);
pub const IDLE_TLS: Duration = Duration::from_secs(45);

/// All that makes one connection as good as another.
#[derive(PartialEq, Eq)]
pub struct Key {
    pub origin: Origin,
    pub address: SocketAddr,
    pub via: Via,
    /// Whether the server was offered HTTP/2 as well.
    pub offers_h2: bool,
    /// Whether it was shown our certificate.
    pub is_to_peer: bool,
}

/// The host tells nearly all keys apart, and each further field costs as much to hash.
impl Hash for Key {
    fn hash<H: Hasher>(&self, state: &mut H) {
        match &self.origin.host {
            Host::Name(name) => state.write(name.as_bytes()),
            Host::Ip(ip) => ip.hash(state),
        }
    }
}

/// How a connection reaches its server.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Via {
    Direct,
    /// Into a confined agent's network.
    Cell,
    /// To a proxy that takes the request itself.
    Proxy,
    ProxyTunnel,
}

struct Idle {
    stream: Stream,
    until: Instant,
}

impl Idle {
    /// Anything to read, even its end, means that the server is not waiting for a request.
    fn is_usable(&mut self, now: Instant) -> bool {
        now < self.until
            && tokio::task::unconstrained(self.stream.read_u8()).now_or_never().is_none()
    }
}

#[derive(Default)]
pub struct Pool {
    idle: DashMap<Key, Vec<Idle>>,
    count: AtomicUsize,
}

impl Pool {
    pub fn new() -> Arc<Self> {
        let pool = Arc::default();
        tokio::spawn(Self::sweep(Arc::downgrade(&pool)));
        pool
    }

    /// The one that was used last.
    pub fn take(&self, key: &Key) -> Option<Stream> {
        loop {
            let mut idle = self.idle.get_mut(key)?.pop()?;
            self.count.fetch_sub(1, Relaxed);
            if idle.is_usable(Instant::now()) {
                return Some(idle.stream);
            }
        }
    }

    pub fn put(&self, key: Key, stream: Stream) {
        if self.count.load(Relaxed) < MOST_IDLE {
            self.count.fetch_add(1, Relaxed);
            let life = if key.origin.scheme == Scheme::Https { IDLE_TLS } else { IDLE_PLAIN };
            self.idle.entry(key).or_default().push(Idle { stream, until: Instant::now() + life });
        }
    }

    async fn sweep(pool: Weak<Self>) {
        loop {
            tokio::time::sleep(Duration::from_secs(1)).await;
            let (Some(pool), now) = (pool.upgrade(), Instant::now()) else { return };
            pool.idle.retain(|_, all| {
                let before = all.len();
                all.retain_mut(|idle| idle.is_usable(now));
                pool.count.fetch_sub(before - all.len(), Relaxed);
                !all.is_empty()
            });
        }
    }
}
