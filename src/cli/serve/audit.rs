//! A pod's audit log is lost with the pod, and must not fill its volume.

use std::sync::OnceLock;

use crate::kube::PodContext;
use crate::policy::{Keep, Policy};

/// An `emptyDir` takes from the node's disk, whose size says nothing of the pod's share.
const KEPT_WITHOUT_CLAIM: u64 = 64 << 20;

/// Fills in what the policy leaves unsaid.
pub fn default_audit(policy: &mut Policy, context: Option<&PodContext>) {
    // A change of `audit` would take a restart, so a volume that grows is not measured again.
    static VOLUME: OnceLock<Option<u64>> = OnceLock::new();
    let measure = || {
        rustix::fs::statvfs(&policy.state_dir)
            .ok()
            .map(|all| all.f_blocks.saturating_mul(all.f_frsize))
    };
    let of_volume = VOLUME.get_or_init(measure).filter(|&size| size > 0).map(|size| size / 10 * 6);
    let of_pod = context.filter(|context| !context.has_claim).map(|_| KEPT_WITHOUT_CLAIM);
    let audit = &mut policy.audit;
    audit.keep = audit.keep.or(of_volume.into_iter().chain(of_pod).min().map(Keep::Bytes));
    audit.stdout.get_or_insert(true);
}
