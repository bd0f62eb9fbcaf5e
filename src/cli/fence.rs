//! `atn-gate fence`: packet rules that leave a pod no way out but its gate.

use std::net::IpAddr;

use anyhow::Result;
use clap::value_parser;

use super::verdict::Verdict;
use crate::confine::{self, Fence};
use crate::policy::Listen;

/// Install the packet rules that send a pod's traffic through its gate
#[derive(clap::Args)]
#[command(after_help = "Example:\n  atn-gate fence --uid 1337 --local-port 11434\n\n\
    It needs NET_ADMIN, and replaces the rules of an earlier run.")]
pub struct Args {
    /// The user that the gate runs as, whose packets leave freely. The agent must run as another
    #[arg(long, default_value_t = 1337)]
    uid: u32,
    /// The group that it runs as. With this, the user alone is not enough
    #[arg(long)]
    gid: Option<u32>,
    /// The port of listen.transparent
    #[arg(long, value_name = "PORT", default_value_t = 14002, value_parser = value_parser!(u16).range(1..))]
    transparent_port: u16,
    /// The port of listen.dns
    #[arg(long, value_name = "PORT", default_value_t = 14053, value_parser = value_parser!(u16).range(1..))]
    dns_port: u16,
    /// A TCP port of the gate's that takes connections from outside; no other does
    #[arg(long, value_name = "PORT", default_values_t = [8443, 14020])]
    inbound_port: Vec<u16>,
    /// A port inside the pod, such as a model's, that is reached through the gate too
    #[arg(long, value_name = "PORT")]
    local_port: Vec<u16>,
    /// A port of the agent's that takes connections from outside, ungated
    #[arg(long, value_name = "PORT")]
    open_port: Vec<u16>,
    /// A port whose connections from outside go to the gate's listen.http, at 14080
    #[arg(long, value_name = "PORT")]
    http_port: Vec<u16>,
    /// The pod's address. If it is not the node's, the network is the pod's own, even in a VM
    #[arg(long, value_name = "IP", env = "ATN_GATE_POD_IP", hide = true)]
    pod_ip: Option<String>,
    #[arg(long, value_name = "IP", env = "ATN_GATE_HOST_IP", hide = true)]
    host_ip: Option<String>,
    /// Install the rules even if this network is the machine's own
    #[arg(long)]
    whole_machine: bool,
    /// Take the rules away
    #[arg(long, conflicts_with_all = ["uid", "gid", "transparent_port", "dns_port", "inbound_port", "local_port", "open_port", "http_port", "whole_machine"])]
    remove: bool,
}

pub fn run(args: Args) -> Result<Verdict> {
    if args.remove {
        confine::unfence()?;
        say!("the fence is removed")?;
        return Ok(Verdict::Fine);
    }
    let fence = Fence {
        gate_uid: Some(args.uid),
        gate_gid: args.gid,
        transparent_port: args.transparent_port,
        dns_port: args.dns_port,
        local_ports: args.local_port,
        inbound_ports: args.inbound_port,
        open_ports: args.open_port,
        redirects: args.http_port.iter().map(|&port| (port, Listen::HTTP_PORT_OF_POD)).collect(),
    };
    let is_pod = is_pods_own(args.pod_ip.as_deref(), args.host_ip.as_deref());
    confine::fence(&fence, args.whole_machine || is_pod)?;
    say!(
        "fenced: TCP goes to port {} and DNS to port {}; only user {} reaches the network",
        fence.transparent_port,
        fence.dns_port,
        args.uid
    )?;
    Ok(Verdict::Fine)
}

/// Under Kata a pod has a machine to itself. With `hostNetwork`, it has its node's address.
fn is_pods_own(pod: Option<&str>, node: Option<&str>) -> bool {
    let [pod, node] = [pod, node].map(|text| text?.parse::<IpAddr>().ok());
    pod.zip(node).is_some_and(|(pod, node)| pod != node && pod.is_ipv4() == node.is_ipv4())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_an_address_of_its_own_shows_that_a_network_is_a_pods() {
        for (pod, node, is_own) in [
            (Some("10.1.0.7"), Some("192.168.0.2"), true),
            (Some("192.168.0.2"), Some("192.168.0.2"), false),
            (Some("fd00::2"), Some("192.168.0.2"), false),
            (Some(""), Some("192.168.0.2"), false),
            (None, None, false),
        ] {
            assert_eq!(is_pods_own(pod, node), is_own, "{pod:?} on {node:?}");
        }
    }
}
