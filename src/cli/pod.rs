//! What a gate learns from its pod.

use std::env;
use std::sync::LazyLock;

use anyhow::{Context, Result, anyhow};

use crate::atn::url::{ServiceNames, search_list};
use crate::issuer::did_of;
use crate::kube::{ACCOUNT_VARIABLE, CONTEXT_VARIABLE, NAMESPACE_VARIABLE, PodContext};
use crate::net::tls::roots;
use crate::policy::{Cluster, Issuer, Policy, agent_id};
use crate::store::Owner;

/// The pod that this process runs in. Outside one, all of it is empty.
#[derive(Default)]
pub struct Pod {
    pub context: Option<PodContext>,
    pub cluster: Cluster,
    namespace: String,
    /// Tells its budgets from those of the namespace's other pods.
    workload: String,
}

impl Pod {
    pub fn current() -> Result<&'static Self> {
        static CURRENT: LazyLock<Result<Pod>> = LazyLock::new(Pod::read);
        CURRENT.as_ref().map_err(|why| anyhow!("{CONTEXT_VARIABLE}: {why:#}"))
    }

    fn read() -> Result<Self> {
        let search = search_list(&std::fs::read_to_string("/etc/resolv.conf").unwrap_or_default());
        let api_server = env::var("KUBERNETES_SERVICE_HOST").ok().and_then(|ip| ip.parse().ok());
        let services =
            ServiceNames::of_search_list(&search).map(|names| ServiceNames { api_server, ..names });
        let mut pod =
            Self { cluster: Cluster { services, ..Cluster::default() }, ..Self::default() };
        let Ok(text) = env::var(CONTEXT_VARIABLE) else { return Ok(pod) };

        let context: PodContext = serde_json::from_str(&text)?;
        let variable = |name| env::var(name).with_context(|| format!("it needs {name} beside it"));
        let account = variable(ACCOUNT_VARIABLE)?;
        pod.namespace = variable(NAMESPACE_VARIABLE)?;
        pod.workload = format!("{account}/{}", context.policy);
        pod.cluster.ceiling.clone_from(&context.ceiling);
        pod.cluster.has_store = context.issuer.as_ref().is_some_and(|issuer| issuer.store);
        if let Some(issuer) = context.issuer.as_ref().filter(|issuer| issuer.identity) {
            pod.cluster.issuer = Some(Issuer {
                did: did_of(&roots::parse_pem(issuer.root.as_bytes())?[0])?,
                certificate: Some(issuer.root.clone()),
                id: agent_id(&account, &pod.namespace, &context.domain)
                    .map_err(anyhow::Error::msg)?,
            });
        }
        pod.context = Some(context);
        Ok(pod)
    }

    /// Whose keys a policy's are in its store.
    pub fn owner<'a>(&'a self, policy: &'a Policy) -> Owner<'a> {
        match self.cluster.ceiling.is_some()
            || policy.store.as_ref().is_some_and(|store| store.is_bundled)
        {
            true => Owner::Tenant { namespace: &self.namespace, workload: &self.workload },
            false => Owner::Agent(policy.agent.id.as_ref().map_or("no-agent-id", |id| id.as_str())),
        }
    }
}
