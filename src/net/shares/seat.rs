//! A connection's place in a share.

use std::io;
use std::net::IpAddr;
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::task::{Context, Poll};

use parking_lot::Mutex;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::TcpStream;

use super::crowd::Occupant;
use super::ledger::{Holder, Resource};
use super::share::{Lease, Share, Shares};
use crate::decide::Refusal;

pub struct Seat {
    place: Mutex<Lease>,
    occupant: Option<Arc<Occupant>>,
}

impl Seat {
    pub fn take(share: &Arc<Share>, client: IpAddr) -> Result<Arc<Self>, Refusal> {
        let occupant = share.holder.is_open_to_all().then(|| share.crowd.enter(client));
        let place = places(share.clone(), occupant.as_ref(), 1)?;
        Ok(Arc::new(Self { place: place.into(), occupant }))
    }

    pub fn share(&self) -> Arc<Share> {
        self.place.lock().share.clone()
    }

    /// Further places, for an HTTP/2 stream.
    pub fn add_places(&self, count: usize) -> Result<Lease, Refusal> {
        places(self.share(), self.occupant.as_ref(), count)
    }

    /// Moves to the share of the trust entry whose session the connection has shown.
    pub fn join(&self, shares: &Shares, entry: &Arc<str>) -> Result<(), Refusal> {
        let mut place = self.place.lock();
        if place.share.holder != Holder::Entry || place.share.name != *entry {
            *place = places(shares.of_entry(entry), None, 1)?;
        }
        Ok(())
    }

    pub(super) fn empty_lease(&self, resource: Resource) -> Lease {
        Lease::empty(self.share(), resource, self.occupant.as_ref())
    }

    /// The stream keeps the seat for as long as it is open, and fails once it has been evicted.
    pub fn occupy(self: &Arc<Self>, stream: TcpStream) -> Seated {
        Seated { stream, seat: self.clone() }
    }
}

fn places(
    share: Arc<Share>,
    occupant: Option<&Arc<Occupant>>,
    count: usize,
) -> Result<Lease, Refusal> {
    let mut lease = Lease::empty(share, Resource::Places, occupant);
    if lease.try_add(count) { Ok(lease) } else { Err(lease.share.used_up(Resource::Places)) }
}

pub struct Seated {
    stream: TcpStream,
    seat: Arc<Seat>,
}

impl Seated {
    fn stream(&mut self, cx: &Context) -> io::Result<Pin<&mut TcpStream>> {
        if let Some(occupant) = &self.seat.occupant {
            occupant.waker.register(cx.waker());
            if occupant.is_evicted.load(SeqCst) {
                return Err(io::Error::other("it had to make way for newer connections"));
            }
        }
        Ok(Pin::new(&mut self.stream))
    }
}

impl AsyncRead for Seated {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context,
        buf: &mut ReadBuf,
    ) -> Poll<io::Result<()>> {
        self.stream(cx)?.poll_read(cx, buf)
    }
}

impl AsyncWrite for Seated {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context,
        buf: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.stream(cx)?.poll_write(cx, buf)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context,
        bufs: &[io::IoSlice],
    ) -> Poll<io::Result<usize>> {
        self.stream(cx)?.poll_write_vectored(cx, bufs)
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(cx)
    }
}
