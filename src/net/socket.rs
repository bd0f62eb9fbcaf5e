//! A client's connection, plain or decrypted, in the shape that pingora serves HTTP on.

use std::io;
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use async_trait::async_trait;
use bytes::{Buf, BytesMut};
use pingora_core::protocols::l4::virt::{VirtualSockOpt, VirtualSocket};
use pingora_core::protocols::raw_connect::ProxyDigest;
use pingora_core::protocols::{
    ALPN, GetProxyDigest, GetSocketDigest, GetTimingDigest, Peek, Shutdown, SocketDigest, Ssl,
    Stream, TimingDigest, UniqueID, UniqueIDType,
};
use rustls::{ProtocolVersion, ServerConfig};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, ReadBuf};
use tokio_rustls::TlsAcceptor;

use super::tls::spiffe_id;
use crate::atn::Transport;
use crate::jose::Digest;

/// How long either side may refuse to take a piece that we have for it.
pub const WRITE_TIMEOUT: Duration = Duration::from_secs(60);

/// What TLS says of a client's connection.
#[derive(Clone)]
pub struct TlsInfo {
    pub transport: Transport,
    /// Its client certificate, which `tls.client_ca` vouches for.
    pub certificate: Option<Digest>,
    pub spiffe_id: Option<String>,
}

pub trait Io: AsyncRead + AsyncWrite + Send + Sync + Unpin + 'static {}

impl<T: AsyncRead + AsyncWrite + Send + Sync + Unpin + 'static> Io for T {}

pub struct Socket {
    io: Box<dyn Io>,
    /// Read from `io`, but not yet by our reader.
    pub(super) ahead: BytesMut,
    /// Written while corked, and not yet to `io`.
    behind: BytesMut,
    pub cork: Cork,
    pub speaks_h2: bool,
}

/// While it is in, writes wait for the next one, so that a head and a short body leave together.
#[derive(Clone, Default)]
pub struct Cork(Arc<AtomicBool>);

impl Cork {
    pub fn set(&self, is_in: bool) {
        self.0.store(is_in, Relaxed);
    }
}

impl Socket {
    pub fn new(io: impl Io, ahead: BytesMut) -> Self {
        Self {
            io: Box::new(io),
            ahead,
            behind: BytesMut::new(),
            cork: Cork::default(),
            speaks_h2: false,
        }
    }

    /// Looks at what is to come, without consuming it, until there is more than `seen` bytes.
    pub async fn peek_beyond(&mut self, seen: usize) -> io::Result<&[u8]> {
        while self.ahead.len() <= seen {
            self.ahead.reserve(4096);
            if self.io.read_buf(&mut self.ahead).await? == 0 {
                return Err(io::ErrorKind::UnexpectedEof.into());
            }
        }
        Ok(&self.ahead)
    }

    /// Takes back a socket that pingora has served a request on, with what it read past that.
    pub fn reclaim(stream: Stream, unread: Option<BytesMut>) -> Option<Box<Self>> {
        let mut socket = stream.into_any().downcast::<Self>().ok()?;
        if let Some(mut unread) = unread {
            unread.extend_from_slice(&socket.ahead);
            socket.ahead = unread;
        }
        Some(socket)
    }

    /// Reads on for a moment. Closing on unread data would reset the connection, and the client
    /// would see that in place of our reply.
    pub async fn linger(mut self) {
        self.ahead = BytesMut::new();
        let _ = tokio::time::timeout(Duration::from_secs(1), async {
            AsyncWriteExt::shutdown(&mut self).await?;
            tokio::io::copy(&mut self, &mut tokio::io::sink()).await
        })
        .await;
    }

    /// Completes when the client has gone, if it does so before it has sent much.
    pub async fn closed(&mut self) {
        while self.ahead.len() < 64 << 10 {
            if self.peek_beyond(self.ahead.len()).await.is_err() {
                return;
            }
        }
        std::future::pending().await
    }

    fn poll_catch_up(&mut self, cx: &mut Context) -> Poll<io::Result<()>> {
        while !self.behind.is_empty() {
            match ready!(Pin::new(&mut self.io).poll_write(cx, &self.behind))? {
                0 => return Poll::Ready(Err(io::ErrorKind::WriteZero.into())),
                written => self.behind.advance(written),
            }
        }
        Poll::Ready(Ok(()))
    }

    pub fn has_spoken(&self) -> bool {
        !self.ahead.is_empty()
    }

    pub async fn accept_tls(self, config: Arc<ServerConfig>) -> io::Result<(Self, TlsInfo)> {
        let stream = TlsAcceptor::from(config).accept(self).await?;
        let (_, session) = stream.get_ref();
        let speaks_h2 = session.alpn_protocol() == Some(b"h2");
        let transport = match session.protocol_version() {
            Some(ProtocolVersion::TLSv1_3) => Transport::Tls13,
            _ => Transport::Tls12,
        };
        let leaf = session.peer_certificates().and_then(<[_]>::first);
        let info = TlsInfo {
            transport,
            certificate: leaf.map(Digest::of),
            spiffe_id: leaf.and_then(|leaf| spiffe_id(leaf)),
        };
        let socket = Self::new(stream, BytesMut::new());
        Ok((Self { speaks_h2, ..socket }, info))
    }
}

impl AsyncRead for Socket {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context,
        buf: &mut ReadBuf,
    ) -> Poll<io::Result<()>> {
        if self.ahead.is_empty() {
            return Pin::new(&mut self.io).poll_read(cx, buf);
        }
        let length = self.ahead.len().min(buf.remaining());
        buf.put_slice(&self.ahead[..length]);
        self.ahead.advance(length);
        if self.ahead.is_empty() {
            self.ahead = BytesMut::new();
        }
        Poll::Ready(Ok(()))
    }
}

impl AsyncWrite for Socket {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context,
        buf: &[u8],
    ) -> Poll<io::Result<usize>> {
        if self.cork.0.load(Relaxed) {
            self.behind.extend_from_slice(buf);
            return Poll::Ready(Ok(buf.len()));
        }
        let Self { io, behind, .. } = &mut *self;
        while !behind.is_empty() {
            let both = [io::IoSlice::new(behind), io::IoSlice::new(buf)];
            let written = ready!(Pin::new(&mut *io).poll_write_vectored(cx, &both))?;
            let of_buf = written.saturating_sub(behind.len());
            behind.advance(written - of_buf);
            if of_buf > 0 || written == 0 {
                return Poll::Ready(Ok(of_buf));
            }
        }
        Pin::new(io).poll_write(cx, buf)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context,
        bufs: &[io::IoSlice],
    ) -> Poll<io::Result<usize>> {
        ready!(self.poll_catch_up(cx))?;
        Pin::new(&mut self.io).poll_write_vectored(cx, bufs)
    }

    fn is_write_vectored(&self) -> bool {
        self.io.is_write_vectored()
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context) -> Poll<io::Result<()>> {
        ready!(self.poll_catch_up(cx))?;
        Pin::new(&mut self.io).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context) -> Poll<io::Result<()>> {
        ready!(self.poll_catch_up(cx))?;
        Pin::new(&mut self.io).poll_shutdown(cx)
    }
}

impl std::fmt::Debug for Socket {
    fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        f.write_str("Socket")
    }
}

#[async_trait]
impl Shutdown for Socket {
    async fn shutdown(&mut self) {
        // Closing TLS writes an alert, which a client that reads nothing would never take.
        let _ = tokio::time::timeout(Duration::from_secs(1), self.io.shutdown()).await;
    }
}

impl Ssl for Socket {
    fn selected_alpn_proto(&self) -> Option<ALPN> {
        self.speaks_h2.then_some(ALPN::H2)
    }
}

// What we know about a connection travels beside it, so pingora's own records stay empty.

impl UniqueID for Socket {
    fn id(&self) -> UniqueIDType {
        0
    }
}

impl GetTimingDigest for Socket {
    fn get_timing_digest(&self) -> Vec<Option<TimingDigest>> {
        Vec::new()
    }
}

impl GetProxyDigest for Socket {
    fn get_proxy_digest(&self) -> Option<Arc<ProxyDigest>> {
        None
    }
}

impl GetSocketDigest for Socket {
    fn get_socket_digest(&self) -> Option<Arc<SocketDigest>> {
        None
    }
}

impl Peek for Socket {}

impl VirtualSocket for Socket {
    fn set_socket_option(&self, _: VirtualSockOpt) -> io::Result<()> {
        Ok(())
    }
}
