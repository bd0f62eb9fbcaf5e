//! Systems without namespaces and nftables: every request for confinement is an error.

use std::ffi::OsString;
use std::net::SocketAddr;
use std::process::Child;

use anyhow::{Result, bail};

use super::{CellSockets, Fence, Plan};

#[derive(Debug)]
pub enum Cell {}

impl Cell {
    pub fn open(
        _: Plan,
        _: &[OsString],
        _: &[(OsString, OsString)],
    ) -> Result<(Self, Child, CellSockets)> {
        bail!(
            "cannot confine the command: that needs Linux. Use a Linux virtual machine, or pass \
             --no-confine to gate only the clients that obey proxy variables"
        )
    }

    pub fn start(&self, _: Vec<(String, String)>) -> Result<()> {
        match *self {}
    }

    pub fn never_started(&self) -> bool {
        match *self {}
    }

    pub fn signal(&self, _: i32) {
        match *self {}
    }

    pub fn socket_for(&self, _: SocketAddr) -> Result<std::net::TcpStream> {
        match *self {}
    }
}

pub fn enter(_: &[OsString]) -> Result<u8> {
    bail!("confinement needs Linux")
}

pub fn fence(_: &Fence, _: bool) -> Result<()> {
    bail!("fence needs Linux")
}

pub fn fence_at(_: &std::path::Path, _: &Fence) -> Result<()> {
    bail!("fence needs Linux")
}

pub fn unfence() -> Result<()> {
    bail!("fence needs Linux")
}
