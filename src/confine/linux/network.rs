//! A cell's network. It has no interface but loopback, so no packet can leave whatever the rules
//! say. They are there to bring clients that ignore proxy variables to the gate.

use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, TcpListener, UdpSocket};
use std::os::fd::OwnedFd;

use anyhow::{Context, Result};

use super::netlink::{Attributes, CREATE, Requests};
use super::nftables::Transaction;
use super::rules;
use crate::confine::{Fence, OWN_IPV4};

const LOOPBACK_INDEX: [u8; 4] = 1u32.to_ne_bytes();

/// Resolvers ask only for the kinds of address that the machine has, loopback aside.
const OWN_IPV6: Ipv6Addr = Ipv6Addr::new(0xfd61, 0x746e, 1, 0, 0, 0, 0, 1);

/// Gives the sockets that `Report::Ready` lists.
pub fn furnish(host_ports: &[u16]) -> Result<Vec<OwnedFd>> {
    raise_loopback()
        .and_then(|()| route_everything_here(OWN_IPV4.into()))
        .context("cannot set up the network")?;
    let has_ipv6 = route_everything_here(OWN_IPV6.into()).is_ok();

    let (proxy, transparent) = (listen_apart_from(host_ports)?, listen_apart_from(host_ports)?);
    let dns = UdpSocket::bind((Ipv4Addr::LOCALHOST, 0))?;
    let fence = Fence {
        transparent_port: transparent.local_addr()?.port(),
        dns_port: dns.local_addr()?.port(),
        local_ports: host_ports.into(),
        ..Fence::default()
    };
    let mut doors = vec![proxy.into(), transparent.into(), dns.into()];
    if has_ipv6 {
        doors.push(TcpListener::bind((Ipv6Addr::LOCALHOST, fence.transparent_port))?.into());
        doors.push(UdpSocket::bind((Ipv6Addr::LOCALHOST, fence.dns_port))?.into());
    }
    rules::install(Transaction::new(), &fence).context("cannot install packet rules")?;
    Ok(doors)
}

fn listen_apart_from(ports: &[u16]) -> io::Result<TcpListener> {
    loop {
        let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0))?;
        if !ports.contains(&listener.local_addr()?.port()) {
            return Ok(listener);
        }
    }
}

fn raise_loopback() -> io::Result<()> {
    let up = (libc::IFF_UP as u32).to_ne_bytes();
    let mut requests = Requests::default();
    requests.push(
        libc::RTM_NEWLINK,
        0,
        &[[0; 4], LOOPBACK_INDEX, up, up].concat(),
        &Attributes::default(),
    );
    requests.send(None)
}

/// A packet meets the rules only if it has a route.
fn route_everything_here(local: IpAddr) -> io::Result<()> {
    let (family, address) = match local {
        IpAddr::V4(ip) => (libc::AF_INET as u8, ip.octets().to_vec()),
        IpAddr::V6(ip) => (libc::AF_INET6 as u8, ip.octets().to_vec()),
    };
    let mut requests = Requests::default();
    let assignment =
        [[family, address.len() as u8 * 8, libc::IFA_F_NODAD as u8, 0], LOOPBACK_INDEX];
    requests.push(
        libc::RTM_NEWADDR,
        CREATE,
        &assignment.concat(),
        &Attributes::default().bytes(libc::IFA_LOCAL, &address),
    );

    let default_route = [
        family,
        0,
        0,
        0,
        libc::RT_TABLE_MAIN,
        libc::RTPROT_BOOT,
        libc::RT_SCOPE_HOST,
        libc::RTN_LOCAL,
        0,
        0,
        0,
        0,
    ];
    let mut way = Attributes::default().bytes(libc::RTA_OIF, &LOOPBACK_INDEX);
    if local.is_ipv4() {
        // Or a packet would claim to come from its own destination.
        way = way.bytes(libc::RTA_PREFSRC, &address);
    }
    requests.push(libc::RTM_NEWROUTE, CREATE, &default_route, &way);
    requests.send(None)
}
