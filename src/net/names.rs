//! Finds a host's addresses and, in a pod, the Service that a short name stands for.

use std::collections::HashSet;
use std::io;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use tokio::net::lookup_host;
use tokio::time::timeout;

use super::failure::Failure;
use super::race::interleave;
use crate::atn::url::{Host, ServiceNames};
use crate::cache::Cache;
use crate::policy::Policy;

const TIMEOUT: Duration = Duration::from_secs(10);
const REUSE: Duration = Duration::from_secs(15);

pub struct Names {
    policy: Arc<Policy>,
    addresses: Cache<String, Result<Arc<[IpAddr]>, String>>,
    full_names: Cache<String, Option<Host>>,
    /// In a pod, the names in `/etc/hosts`. No search list applies to them.
    in_hosts_file: HashSet<String>,
}

impl Names {
    pub fn new(policy: Arc<Policy>) -> Self {
        let hosts =
            policy.services.as_ref().and_then(|_| std::fs::read_to_string("/etc/hosts").ok());
        let lines = hosts.iter().flat_map(|text| text.lines());
        let names = lines.filter_map(|line| line.split('#').next());
        let in_hosts_file = names.flat_map(|line| line.split_whitespace().skip(1));
        Self {
            in_hosts_file: in_hosts_file.map(str::to_lowercase).collect(),
            // A failure is shared only by those who were waiting for it.
            addresses: Cache::new(4096).with_time_to_live(|found: &Result<_, _>| {
                if found.is_ok() { REUSE } else { Duration::ZERO }
            }),
            full_names: Cache::new(4096).with_time_to_live(|_| REUSE),
            policy,
        }
    }

    pub async fn resolve(&self, host: &Host) -> Result<Arc<[IpAddr]>, Failure> {
        let name = match (self.policy.hosts.get(host), host) {
            (Some(ip), _) | (None, Host::Ip(ip)) => return Ok([*ip].into()),
            (None, Host::Name(name)) => name,
        };
        let look_up = async { boxed!(self.look_up(name)).await.map_err(|error| error.to_string()) };
        self.addresses.get_or_make(&**name, |_| false, look_up).await.map_err(|error| {
            let why = error.replace("failed to lookup address information: ", "");
            Failure::Upstream(format!("cannot resolve {name}: {why}"))
        })
    }

    async fn look_up(&self, name: &str) -> io::Result<Arc<[IpAddr]>> {
        let ask = async |name: &str| {
            let found = timeout(TIMEOUT, lookup_host((name, 0))).await??;
            Ok(interleave(found.map(|address| address.ip())).into())
        };
        let Some(services) = self.searching(name) else { return ask(name).await };
        // A pod's resolver would first try each search domain, at two queries each.
        let outcome = ask(&format!("{name}.")).await;
        // The search list must not lead to a Service that was not judged by its full name.
        match outcome.is_ok()
            || services.is_full(name)
            || meanings(services, name).any(|full| self.is_denied(&full))
        {
            true => outcome,
            false => ask(name).await,
        }
    }

    /// The cluster's names, if its search list applies to `name`.
    fn searching(&self, name: &str) -> Option<&ServiceNames> {
        self.policy.services.as_ref().filter(|_| !self.in_hosts_file.contains(name))
    }

    /// What a call of the agent's to `host` is judged by, if not by `host` itself.
    pub async fn full_name(&self, host: &Host) -> Option<Host> {
        let (policy, services) = (&self.policy, self.policy.services.as_ref()?);
        match host {
            // A peer is known by its id, however that spells it.
            _ if policy.peers.has_host(host) => None,
            Host::Ip(ip) if services.api_server == Some(*ip) && !policy.names(host) => {
                Some(Host::Name(services.api_server_name().into()))
            }
            _ => self.service(host).await,
        }
    }

    /// For a host that the policy or a peer chose, which no rule has judged.
    pub async fn resolve_own(&self, host: &Host) -> Result<Arc<[IpAddr]>, Failure> {
        // What the policy's rules name has no say, since a ceiling may have chosen this host.
        if let (Host::Name(name), false) = (host, self.policy.hosts.contains_key(host)) {
            for full in self
                .searching(name)
                .iter()
                .flat_map(|services| services.likely_names(name))
                .collect::<Vec<_>>()
            {
                if let Ok(found) = self.resolve(&Host::Name(full.into())).await {
                    return Ok(found);
                }
            }
        }
        self.resolve(host).await
    }

    /// The full name of the Service that the pod's own resolver would take `host` for. Only the
    /// cluster's DNS is asked, so a name that is then refused has carried nothing out.
    async fn service(&self, host: &Host) -> Option<Host> {
        let Host::Name(name) = host else { return None };
        let services = self.searching(name).filter(|_| !self.policy.hosts.contains_key(host))?;
        let find = async {
            let likely = services.likely_names(name);
            for full in meanings(services, name) {
                let is_likely =
                    matches!(&full, Host::Name(full) if likely.iter().any(|name| **name == **full));
                if (is_likely || self.policy.names(&full) || self.is_denied(&full))
                    && self.resolve(&full).await.is_ok()
                {
                    return Some(full);
                }
            }
            None
        };
        boxed!(self.full_names.get_or_make(&**name, |_| false, find)).await
    }

    fn is_denied(&self, host: &Host) -> bool {
        self.policy.egress.deny.first(host, |_| true).is_some()
    }
}

fn meanings(services: &ServiceNames, name: &str) -> impl Iterator<Item = Host> + use<> {
    services.full_names(name).into_iter().map(|full| Host::Name(full.into()))
}
