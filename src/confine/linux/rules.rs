//! The packet rules, which are the same for a cell and for a pod.

use std::fs::File;
use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::path::Path;

use anyhow::{Context, Result, anyhow, ensure};
use libc::{IPPROTO_TCP, IPPROTO_UDP};
use nix::sched::{CloneFlags, setns};

use super::nftables::{Chain, Rule, Transaction};
use crate::confine::{Fence, proof};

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

/// The same for another network namespace, which this thread then stays in.
pub fn fence_at(namespace: &Path, rules: &Fence) -> Result<()> {
    let enter = || Ok::<_, io::Error>(setns(File::open(namespace)?, CloneFlags::CLONE_NEWNET)?);
    enter().with_context(|| format!("cannot enter the network {}", namespace.display()))?;
    fence(rules, false)
}

pub fn unfence() -> Result<()> {
    let mut transaction = Transaction::new();
    transaction.remove_table();
    transaction.commit().map_err(explain)
}

fn explain(error: io::Error) -> anyhow::Error {
    let need = match error.kind() {
        io::ErrorKind::PermissionDenied => "the NET_ADMIN capability",
        _ if error.raw_os_error() == Some(libc::EPROTONOSUPPORT) => {
            "nftables, which this kernel lacks, as gVisor does. Use another RuntimeClass, such as \
             Kata, or the annotation atn-gate/fence: disabled, which only advises"
        }
        _ => "Linux 5.2 or later with nftables, connection tracking and redirection",
    };
    anyhow!("cannot change the packet rules: {error}; it takes {need}")
}

pub(super) fn install(mut transaction: Transaction, fence: &Fence) -> io::Result<()> {
    let rule = Rule::default;
    let gate = fence.gate_uid.map(|uid| rule().sent_by(uid, fence.gate_gid).accept());
    let local: Vec<_> = own_addresses()?.into_iter().map(|ip| rule().destination(ip)).collect();
    let stays_local = local.iter().cloned().map(Rule::accept);
    let upkeep = NEIGHBOUR_DISCOVERY.map(|kind| rule().icmpv6(kind).accept());

    let canary = |to| fence.gate_uid.map(|_| rule().protocol(IPPROTO_UDP).exactly_to(to));

    let mut capture = Vec::from_iter(canary(proof::CAPTURED).map(Rule::bring_home));
    capture.extend(gate.clone());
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
    let replies = fence.open_ports.iter().map(|&port| rule().reply_from(port).accept());
    let outgoing = (canary(proof::STOPPED_OUT).map(Rule::discard).into_iter())
        .chain(gate)
        .chain(stays_local)
        .chain(replies)
        .chain(others);
    transaction.add(Chain::FilterOut, outgoing.chain(upkeep.clone()).collect());

    // A connection from outside would be a way out, too.
    let open = fence.inbound_ports.iter().chain(&fence.open_ports);
    let incoming = (canary(proof::STOPPED_IN).map(Rule::discard).into_iter())
        .chain([rule().established().accept(), rule().arrived_on_loopback().accept()])
        .chain(open.map(|&port| rule().port(IPPROTO_TCP, port).accept()));
    transaction.add(Chain::FilterIn, incoming.chain(upkeep).collect());
    if !fence.redirects.is_empty() {
        let redirect = |&(port, to): &(u16, u16)| rule().port(IPPROTO_TCP, port).redirect(to);
        transaction.add(Chain::RedirectIn, fence.redirects.iter().map(redirect).collect());
    }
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
