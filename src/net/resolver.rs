//! The resolver for records other than addresses.

use anyhow::Context;
use hickory_resolver::config::{NameServerConfig, ResolverConfig};
use hickory_resolver::net::runtime::TokioRuntimeProvider;
use hickory_resolver::{ResolverBuilder, TokioResolver};

use crate::policy::Policy;

/// It asks the policy's `dns.servers`, or else the system's.
pub fn resolver_builder(policy: &Policy) -> anyhow::Result<ResolverBuilder<TokioRuntimeProvider>> {
    let servers = policy.dns.servers.iter().map(|address| {
        let mut server = NameServerConfig::udp_and_tcp(address.ip());
        server.connections.iter_mut().for_each(|connection| connection.port = address.port());
        server
    });
    Ok(match policy.dns.servers.is_empty() {
        true => TokioResolver::builder_tokio()
            .context("cannot read the system's resolvers; set dns.servers")?,
        false => TokioResolver::builder_with_config(
            ResolverConfig::from_name_servers(servers.collect()),
            TokioRuntimeProvider::default(),
        ),
    })
}
