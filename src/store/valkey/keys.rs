//! How keys are spelled. This is a stored format.

use crate::policy::NAMESPACE_ACCOUNT;

/// Part of every key, so that a later format can live beside this one.
const FORMAT_VERSION: u32 = 1;

/// Whose keys they are. Gates with the same owner are replicas of one another.
pub enum Owner<'a> {
    Agent(&'a str),
    /// One of the workloads of a Kubernetes namespace, which may share a budget with the others.
    Tenant {
        namespace: &'a str,
        workload: &'a str,
    },
}

/// What all of a namespace's keys start with.
pub fn tenant_keys(namespace: &str) -> String {
    format!("atn-gate:{FORMAT_VERSION}:{{ns/{namespace}}}:")
}

/// All of one gate's keys have the same hash tag, so that one script can change them together.
pub struct Keys {
    own: String,
    /// For what a tenant's workloads share.
    shared: Option<String>,
}

impl Keys {
    pub fn of(owner: &Owner) -> Self {
        match owner {
            Owner::Agent(id) => {
                Self { own: format!("atn-gate:{FORMAT_VERSION}:{{{id}}}:"), shared: None }
            }
            Owner::Tenant { namespace, workload } => {
                let shared = tenant_keys(namespace);
                Self { own: format!("{shared}{workload}:"), shared: Some(shared) }
            }
        }
    }

    pub fn key(&self, kind: &str, name: &str) -> String {
        // A claim on the shared account lapses with its replica, so all must see the same ones.
        let is_shared = kind == "replicas" || (kind, name) == ("account", NAMESPACE_ACCOUNT);
        format!("{}{kind}:{name}", self.shared.as_ref().filter(|_| is_shared).unwrap_or(&self.own))
    }

    /// A tenant may not scan, which would show it the others' keys, so it keeps a list of its own.
    pub fn index(&self) -> Option<String> {
        self.shared.as_ref().map(|_| self.key("index", ""))
    }
}
