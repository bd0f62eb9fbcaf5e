//! What a policy takes from the cluster that its pod is in.

use super::file::{File, TrustFile};
use crate::atn::url::{AgentId, ServiceNames};

/// A trust entry's `root` that stands for the identity service's.
const CLUSTER_ROOT: &str = "cluster";

/// Where every gate of a cluster serves its peers.
const PORT: u16 = 8443;

/// Outside a pod, all of it is empty.
#[derive(Clone, Default)]
pub struct Cluster {
    pub services: Option<ServiceNames>,
    pub issuer: Option<Issuer>,
    /// Whether the cluster has a store for the policies that name none.
    pub has_store: bool,
    /// The text of the namespace's ceiling.
    pub ceiling: Option<String>,
}

/// The identity service, as a policy sees it.
#[derive(Clone)]
pub struct Issuer {
    /// The root, as a DID and as a certificate in PEM.
    pub did: String,
    pub certificate: Option<String>,
    /// The name that it gives this pod.
    pub id: AgentId,
}

/// The name of the agent that runs under a service account.
pub fn agent_id(account: &str, namespace: &str, domain: &str) -> Result<AgentId, String> {
    // A namespace's name has no dot, so no two accounts get one name.
    format!("https://{account}.{namespace}.svc.{domain}:{PORT}/agent").parse()
}

impl Issuer {
    /// For checking a policy away from its pod.
    pub fn imagined() -> Self {
        let id = agent_id("account", "namespace", "cluster.local").expect("it is a valid id");
        Self { did: "did:web:cluster.local".into(), certificate: None, id }
    }
}

impl Cluster {
    /// Fills in what the file leaves to the cluster. Says whether the agent's identity is the
    /// issuer's to give.
    pub(super) fn complete(&self, file: &mut File) -> Result<bool, String> {
        self.complete_trust(&mut file.trust)?;
        let (Some(issuer), agent) = (&self.issuer, &mut file.agent) else { return Ok(false) };
        let has_peers =
            !file.peers.is_empty() || (agent.upstream.is_some() && !file.trust.is_empty());
        let is_issued = agent.delegation.is_none()
            && match &agent.id {
                Some(id) => *id == issuer.id && agent.key.is_none(),
                None => has_peers,
            };
        if is_issued {
            agent.id = Some(issuer.id.clone());
        }
        Ok(is_issued)
    }

    pub(super) fn complete_trust(&self, entries: &mut [TrustFile]) -> Result<(), String> {
        for (at, entry) in entries.iter_mut().enumerate() {
            if entry.root.as_deref() != Some(CLUSTER_ROOT) {
                continue;
            }
            let issuer = self.issuer.as_ref().ok_or_else(|| {
                format!("trust[{at}]: `root: cluster` holds only in a pod, under the chart's identity.enabled")
            })?;
            entry.root = Some(issuer.did.clone());
            entry.ca = entry.ca.take().or_else(|| issuer.certificate.clone());
            entry.origin = entry.origin.clone().on_port_by_default(PORT);
        }
        Ok(())
    }
}

/// Whether a policy, which may be at fault elsewhere, has `root: cluster`.
pub fn names_cluster_root(text: &str) -> bool {
    let is_cluster = |entry: &TrustFile| entry.root.as_deref() == Some(CLUSTER_ROOT);
    super::syntax::parse::<File>(text).is_ok_and(|file| file.trust.iter().any(is_cluster))
}

#[cfg(test)]
mod tests {
    use std::path::Path;

    use super::*;
    use crate::policy::Policy;

    #[test]
    fn the_issuer_names_an_agent_that_has_peers_and_no_identity_of_its_own() {
        let cluster = Cluster { issuer: Some(Issuer::imagined()), ..Cluster::default() };
        let trust = "trust: [{origin: 'https://*.lab.svc.cluster.local', root: cluster}]";
        let own = Issuer::imagined().id;
        for (agent, is_issued) in [
            ("{upstream: 'http://127.0.0.1:1'}".to_owned(), true),
            (format!("{{id: '{own}'}}"), true),
            (format!("{{id: '{own}', key: own.jwk}}"), false),
            ("{id: 'https://other.lab.svc.cluster.local:8443/agent'}".into(), false),
            ("{}".into(), false),
        ] {
            let text = format!("version: 1\nagent: {agent}\n{trust}");
            let policy = Policy::in_cluster(&text, &[], &cluster, Path::new(""), &|_| Ok(vec![]));
            let policy = policy.unwrap();
            assert_eq!(policy.agent.is_issued, is_issued, "{agent}");
            let origin = "https://a.lab.svc.cluster.local:8443".parse().unwrap();
            assert!(policy.anchors[0].origin.spans(&origin));
        }
    }
}
