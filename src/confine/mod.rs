//! Leaves an agent no way out but the gate: a cell around one command, or a fence around a pod.

pub mod clients;
#[cfg(not(target_os = "linux"))]
mod elsewhere;
mod exit;
pub mod git;
#[cfg(target_os = "linux")]
mod linux;
mod plan;
pub mod proof;
mod steps;
pub mod walk;

#[cfg(not(target_os = "linux"))]
pub use elsewhere::{Cell, enter, fence, fence_at, unfence};
pub use exit::{exit_code, report_unstarted};
#[cfg(target_os = "linux")]
pub use linux::{Cell, enter, fence, fence_at, unfence};
pub use plan::{CellSockets, Fence, HELPER, OWN_IPV4, Plan, Workspace};
pub use steps::{real_path, steps_to};
