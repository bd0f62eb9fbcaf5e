//! Shows that a pod's fence stands, without the privilege that reading its rules would take.
//!
//! Each of its three chains has a rule for one loopback address, whose effect anyone can see.

use std::io;
use std::net::{Ipv4Addr, UdpSocket};
use std::time::Duration;

use anyhow::{Context, Result, ensure};

pub const CAPTURED: Ipv4Addr = Ipv4Addr::new(127, 14, 0, 1);
pub const STOPPED_OUT: Ipv4Addr = Ipv4Addr::new(127, 14, 0, 2);
pub const STOPPED_IN: Ipv4Addr = Ipv4Addr::new(127, 14, 0, 3);

/// Loopback delivers as it sends, so this passes only if nothing is coming.
const PATIENCE: Duration = Duration::from_secs(1);

pub fn check() -> Result<()> {
    let bind = |ip| UdpSocket::bind((ip, 0)).context("cannot open a socket to test it");
    let (sender, home, inside) =
        (bind(Ipv4Addr::LOCALHOST)?, bind(Ipv4Addr::LOCALHOST)?, bind(STOPPED_IN)?);
    // The kernel then drops whatever else is sent to them, such as the agent's forgeries.
    home.connect(sender.local_addr()?)?;
    inside.connect(sender.local_addr()?)?;
    let port = home.local_addr()?.port();

    let sent = sender.send_to(&[0], (STOPPED_OUT, port));
    let is_stopped = sent.is_err_and(|error| error.kind() == io::ErrorKind::PermissionDenied);
    ensure!(is_stopped, "nothing filters what leaves");

    sender.send_to(&[0], inside.local_addr()?)?;
    sender.send_to(&[0], (CAPTURED, port))?;
    home.set_read_timeout(Some(PATIENCE))?;
    ensure!(home.recv(&mut [0]).is_ok(), "nothing brings connections to the gate");

    // What was sent first would be there by now.
    inside.set_nonblocking(true)?;
    ensure!(inside.recv(&mut [0]).is_err(), "nothing filters what comes in");
    Ok(())
}
