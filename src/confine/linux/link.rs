//! What the gate and a cell's first process tell each other, over a socket pair.

use std::ffi::OsString;
use std::io::{IoSlice, IoSliceMut, Read, Write};
use std::mem::MaybeUninit;
use std::os::fd::{BorrowedFd, OwnedFd};
use std::os::unix::net::UnixStream;

use anyhow::{Result, ensure};
use rustix::io::retry_on_intr;
use rustix::net::{
    RecvAncillaryBuffer, RecvAncillaryMessage, RecvFlags, SendAncillaryBuffer,
    SendAncillaryMessage, SendFlags, recvmsg, sendmsg,
};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::confine::Plan;

const FD_SPACE: usize = rustix::cmsg_space!(ScmRights(8));

#[derive(Serialize, Deserialize)]
pub enum Order {
    /// The gate has mapped what users it can.
    Proceed,
    /// Comes with the command's standard input, since the helper's own is this link.
    Furnish {
        plan: Box<Plan>,
        host_sockets: Vec<OsString>,
    },
    Start {
        variables: Vec<(String, String)>,
    },
    Signal(i32),
    /// Asks for a TCP socket of the cell's network.
    Socket {
        is_ipv6: bool,
    },
}

#[derive(Serialize, Deserialize)]
pub enum Report {
    /// The helper is in its new namespaces.
    Unshared,
    /// Comes with the proxy's socket, then a transparent and a DNS one for each IP version.
    Ready,
    Socket,
    /// The command could not be run, and its standard error has been told why.
    Unstarted,
    Failed(String),
}

#[derive(Debug)]
pub struct Link(pub UnixStream);

impl Link {
    pub fn send(&self, message: &impl Serialize, fds: &[BorrowedFd]) -> Result<()> {
        let text = serde_json::to_vec(message)?;
        let length = u32::try_from(text.len())?.to_ne_bytes();
        let mut space = [MaybeUninit::uninit(); FD_SPACE];
        let mut control = SendAncillaryBuffer::new(&mut space);
        ensure!(control.push(SendAncillaryMessage::ScmRights(fds)), "too many descriptors");
        retry_on_intr(|| {
            sendmsg(&self.0, &[IoSlice::new(&length)], &mut control, SendFlags::NOSIGNAL)
        })?;
        Ok((&self.0).write_all(&text)?)
    }

    pub fn receive<T: DeserializeOwned>(&self) -> Result<(T, Vec<OwnedFd>)> {
        let (mut length, mut space) = ([0; 4], [MaybeUninit::uninit(); FD_SPACE]);
        let mut control = RecvAncillaryBuffer::new(&mut space);
        let flags = RecvFlags::CMSG_CLOEXEC | RecvFlags::WAITALL;
        let received = retry_on_intr(|| {
            recvmsg(&self.0, &mut [IoSliceMut::new(&mut length)], &mut control, flags)
        })?;
        ensure!(received.bytes == length.len(), "the other process has ended");
        let mut fds = Vec::new();
        for message in control.drain() {
            if let RecvAncillaryMessage::ScmRights(passed) = message {
                fds.extend(passed);
            }
        }
        let mut text = vec![0; u32::from_ne_bytes(length) as usize];
        (&self.0).read_exact(&mut text)?;
        Ok((serde_json::from_slice(&text)?, fds))
    }
}
