//! Adds the gate to Kubernetes pods. It does no I/O.
//!
//! Objects stay JSON values, so that fields from a newer Kubernetes pass through unchanged.

pub mod admission;
mod agent;
pub mod config_map;
mod context;
pub mod manifests;
mod namespace;
mod pod;
mod probes;
mod resources;
mod settings;
mod shape;
mod sidecar;
mod stream;
mod vet;
mod workload;

pub use context::{
    ACCOUNT_VARIABLE, CONTEXT_VARIABLE, IssuerContext, NAMESPACE_VARIABLE, PodContext,
};
pub use namespace::Namespace;
pub use settings::{fence_by_plugin, gate_variable, resources};
pub use sidecar::{ISSUED_FOLDER, JAVA_STORE, POLICY_FILE, Sidecar, TOKEN_FILE};

#[derive(Debug, thiserror::Error)]
pub enum Error {
    /// Kubernetes would not take the object either.
    #[error("{0}")]
    Malformed(String),
    /// The gate could not keep its promises in such a pod, for each of these reasons.
    #[error("{}", .0.join("; "))]
    Refused(Vec<String>),
}

impl Error {
    fn refused(reason: impl Into<String>) -> Self {
        Self::Refused(vec![reason.into()])
    }
}

type Result<T, E = Error> = std::result::Result<T, E>;
