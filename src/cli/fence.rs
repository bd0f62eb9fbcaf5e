//! `atn-gate fence`: packet rules that leave a pod no way out but its gate.

use anyhow::Result;
use clap::value_parser;

use super::Verdict;
use crate::confine::{self, Fence};

/// Install the packet rules that send a pod's traffic through its gate
#[derive(clap::Args)]
#[command(after_help = "Example:\n  atn-gate fence --uid 1337 --local-port 11434\n\n\
    It needs NET_ADMIN, and replaces the rules of an earlier run.")]
pub struct Args {
    /// The user that the gate runs as, whose packets leave freely. The agent must run as another
    #[arg(long, default_value_t = 1337)]
    uid: u32,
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
    /// Install the rules even if this network is the machine's own
    #[arg(long)]
    whole_machine: bool,
    /// Take the rules away
    #[arg(long, exclusive = true)]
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
        transparent_port: args.transparent_port,
        dns_port: args.dns_port,
        local_ports: args.local_port,
        inbound_ports: args.inbound_port,
    };
    confine::fence(&fence, args.whole_machine)?;
    say!(
        "fenced: TCP goes to port {} and DNS to port {}; only user {} reaches the network",
        fence.transparent_port,
        fence.dns_port,
        args.uid
    )?;
    Ok(Verdict::Fine)
}
