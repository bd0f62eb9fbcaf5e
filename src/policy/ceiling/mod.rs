//! A namespace's ceiling: what the policies of its pods can only narrow.
//!
//! A policy is held to it once, when it is loaded, so no request pays for it.

mod rules;

use std::collections::HashMap;
use std::net::IpAddr;

use http::Method;
use serde::Deserialize;
use serde_json::Value;

use super::egress::EgressFile;
use super::file::{File, ProxyFile};
use super::syntax::{self, or_empty};
use super::{Cluster, Egress, Mode, Peer, Policy, RequestPattern, StoreFile, TrustFile};
use crate::atn::ExternalCalls;
use crate::atn::url::{Host, Url};
use crate::jose::did;

/// The account that all of a namespace's pods draw on.
pub const NAMESPACE_ACCOUNT: &str = "namespace";

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
struct CeilingFile {
    version: Option<u32>,
    #[serde(deserialize_with = "or_empty")]
    egress: EgressFile,
    #[serde(deserialize_with = "or_empty")]
    trust: Vec<TrustFile>,
    agent: AgentPart,
    #[serde(deserialize_with = "or_empty")]
    hosts: HashMap<Host, IpAddr>,
    upstream_proxy: Option<ProxyFile>,
    store: Option<StoreFile>,
}

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
struct AgentPart {
    public: Vec<RequestPattern>,
}

pub struct Ceiling {
    file: CeilingFile,
    egress: Egress,
}

impl Ceiling {
    pub fn parse(text: &str, cluster: &Cluster) -> Result<Self, String> {
        let mut file: CeilingFile = syntax::parse(text).map_err(|why| why.to_string())?;
        File { version: file.version, ..File::default() }.check_version()?;
        let has_more = |entry: &&TrustFile| {
            entry.ca.is_some()
                || entry.budget.is_some()
                || entry.provenance.is_some()
                || !entry.may_omit.is_empty()
        };
        if let Some(entry) = file.trust.iter().find(has_more) {
            return Err(format!(
                "{}: in a ceiling, a trust entry has only origin, thumbprint, root and grant",
                entry.origin
            ));
        }
        cluster.complete_trust(&mut file.trust)?;
        super::each("trust", &file.trust, super::anchor)?;
        let mut egress = Egress::compile(std::mem::take(&mut file.egress), &mut Vec::new())?;
        cluster.services.iter().for_each(|services| egress.expand(services));
        rules::check_enforceable(&egress)?;
        if !egress.budgets.is_empty() && file.store.is_none() && !cluster.has_store {
            return Err("egress.budget is shared by all pods, so it needs a `store` or the \
                        chart's valkey.bundled"
                .into());
        }
        Ok(Self { file, egress })
    }

    /// Refuses a policy that is wider, and adds the ceiling's own limits to it.
    pub(super) fn bind(self, policy: &mut Policy) -> Result<(), String> {
        if policy.mode == Mode::Observe {
            return Err("mode is observe, which would enforce none of it".into());
        }
        self.check_callers(policy)?;
        self.check_services(policy)?;

        let Self { file, egress } = self;
        if let Some((host, _)) = policy.hosts.iter().find(|(h, ip)| file.hosts.get(h) != Some(ip)) {
            return Err(format!("hosts gives {host} an address, which only the ceiling may"));
        }
        policy.hosts = file.hosts;
        settle("upstream_proxy", &mut policy.upstream_proxy, file.upstream_proxy)?;
        settle("store", &mut policy.store, file.store)?;
        rules::bind(egress, &mut policy.egress)
    }

    /// Whoever the agent can call, or answer, is a way out.
    fn check_callers(&self, policy: &Policy) -> Result<(), String> {
        let trusted = &self.file.trust;
        let is_within = |entry: &&TrustFile| {
            trusted.iter().any(|most| {
                most.origin.covers(&entry.origin)
                    && (entry.root.is_none() || entry.root == most.root)
                    && (entry.thumbprint.is_none() || entry.thumbprint == most.thumbprint)
                    && entry.grant.iter().all(|capability| most.grants(capability))
            })
        };
        if let Some(entry) = policy.trust.iter().find(|entry| !is_within(entry)) {
            return Err(format!(
                "no trust entry of the ceiling covers {}, with its key or root and its grants",
                entry.origin
            ));
        }
        let is_root = |document: &&Value| {
            trusted.iter().any(|most| {
                most.root.as_deref().is_some_and(|root| {
                    document["id"].as_str().is_some_and(|id| did::same(id, root))
                })
            })
        };
        if let Some(document) = policy.did_documents.iter().find(is_root) {
            return Err(format!(
                "did_documents would replace the ceiling's root {}",
                document["id"]
            ));
        }
        let is_trusted =
            |peer: &Peer| trusted.iter().any(|most| most.origin.spans(&peer.base.origin));
        if let Some(peer) = policy.peers.all().iter().find(|peer| !is_trusted(peer)) {
            return Err(format!("no trust entry of the ceiling covers the peer at {}", peer.base));
        }
        let is_public =
            |route: &&RequestPattern| self.file.agent.public.iter().any(|most| most.covers(route));
        match policy.agent.public.iter().find(|route| !is_public(route)) {
            Some(route) => Err(format!("the ceiling's agent.public does not cover {route}")),
            None => Ok(()),
        }
    }

    /// The places that the gate itself sends to.
    fn check_services(&self, policy: &Policy) -> Result<(), String> {
        let is_local = |host| policy.known_address(host).is_some_and(|ip| ip.is_loopback());
        if policy.agent.upstream.as_ref().is_some_and(|upstream| !is_local(&upstream.host)) {
            return Err("agent.upstream is not in the pod".into());
        }
        if !policy.dns.servers.is_empty() {
            return Err("dns.servers would choose where names lead".into());
        }
        if policy.approvals.webhook_from.is_some() {
            return Err(
                "approvals.webhook_from hides where it sends to; use approvals.webhook".into()
            );
        }
        let Egress { allow, internal, deny, external_calls, .. } = &self.egress;
        let is_listed = |url: &Url| {
            let lists = |rules: &super::Rules| {
                rules.first(&url.origin.host, |rule| rule.to.matches(&Method::POST, url)).is_some()
            };
            !lists(deny)
                && (lists(internal)
                    || (lists(allow) && *external_calls != ExternalCalls::Forbidden))
        };
        let transparency = policy.transparency.iter().map(|service| &service.url);
        match transparency.chain(&policy.approvals.webhook).find(|url| !is_listed(url)) {
            Some(url) => Err(format!(
                "the ceiling does not list {}, which the gate would send to",
                url.origin
            )),
            None => Ok(()),
        }
    }
}

/// For a key that is the ceiling's to set.
fn settle<T: PartialEq>(key: &str, own: &mut Option<T>, ceilings: Option<T>) -> Result<(), String> {
    if own.is_some() && *own != ceilings {
        return Err(format!("{key} is the ceiling's to set; leave it out"));
    }
    *own = ceilings;
    Ok(())
}

#[cfg(test)]
mod tests;
