//! The packet rules, which are the same for a cell and for a pod.

use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::path::Path;

use anyhow::{Result, anyhow, ensure};
use libc::{IPPROTO_TCP, IPPROTO_UDP};

use super::nftables::{Chain, Rule, Transaction};
use crate::confine::Fence;

const LOOPBACK: [IpAddr; 2] = [IpAddr::V4(Ipv4Addr::LOCALHOST), IpAddr::V6(Ipv6Addr::LOCALHOST)];

/// Without these, IPv6 finds no router and no neighbour. Only a raw socket can send them.
const NEIGHBOUR_DISCOVERY: [u8; 7] = [130, 131, 133, 134, 135, 136, 143];

/// Replaces the rules of this network namespace.
pub fn fence(fence: &Fence, may_be_whole_machine: bool) -> Result<()> {
    // Only the machine's first network namespace has this setting.
    let is_whole_machine = Path::new("/proc/sys/net/core/netdev_max_backlog").exists();
    ensure!(
        may_be_whole_machine || !is_whole_machine,
        "this is the machine's own network, not a pod's, and the rules would cut off every program \
         on it and every login; pass --whole-machine if that is meant"
    );
    let mut transaction = Transaction::new();
    transaction.empty_table();
    install(transaction, fence).map_err(explain)
}

pub fn unfence() -> Result<()> {
    let mut transaction = Transaction::new();
    transaction.remove_table();
    transaction.commit().map_err(explain)
}

fn explain(error: io::Error) -> anyhow::Error {
    let need = match error.kind() {
        io::ErrorKind::PermissionDenied => "the NET_ADMIN capability",
        _ => "Linux 5.2 or later with nftables, connection tracking and redirection",
    };
    anyhow!("cannot change the packet rules: {error}; it takes {need}")
}

pub(super) fn install(mut transaction: Transaction, fence: &Fence) -> io::Result<()> {
    let rule = Rule::default;
    let gate = fence.gate_uid.map(|uid| rule().sent_by(uid).accept());
    let local: Vec<_> = own_addresses()?.into_iter().map(|ip| rule().destination(ip)).collect();
    let stays_local = local.iter().cloned().map(Rule::accept);
    let upkeep = NEIGHBOUR_DISCOVERY.map(|kind| rule().icmpv6(kind).accept());

    let mut capture = Vec::from_iter(gate.clone());
    capture.push(rule().port(IPPROTO_UDP, 53).redirect(fence.dns_port));
    for &port in &fence.local_ports {
        let redirect =
            |to: &Rule| to.clone().port(IPPROTO_TCP, port).redirect(fence.transparent_port);
        capture.extend(local.iter().map(redirect));
    }
    capture.extend(stays_local.clone());
    capture.push(rule().protocol(IPPROTO_TCP).redirect(fence.transparent_port));
    transaction.add(Chain::Capture, capture);

    // What was captured has a loopback address by now.
    // A flow of the gate's stays established after its socket has gone, and anyone can bind its
    // port. So of established flows, only what the kernel itself sends may pass.
    let others = [rule().sent_by_anyone().discard(), rule().established().accept()];
    let outgoing = gate.into_iter().chain(stays_local).chain(others);
    transaction.add(Chain::FilterOut, outgoing.chain(upkeep.clone()).collect());

    // A connection from outside would be a way out, too.
    let open = fence.inbound_ports.iter().map(|&port| rule().port(IPPROTO_TCP, port).accept());
    let incoming = [rule().established().accept(), rule().arrived_on_loopback().accept()];
    transaction.add(Chain::FilterIn, incoming.into_iter().chain(open).chain(upkeep).collect());
    transaction.commit()
}

fn own_addresses() -> io::Result<Vec<IpAddr>> {
    let assigned = nix::ifaddrs::getifaddrs()?.filter_map(|interface| {
        let address = interface.address?;
        let v4 = address.as_sockaddr_in().map(|socket| IpAddr::V4(socket.ip()));
        v4.or(address.as_sockaddr_in6().map(|socket| socket.ip().into()))
    });
    Ok(LOOPBACK.into_iter().chain(assigned.filter(|ip| !ip.is_loopback())).collect())
}
