//! How much there is to share out: what `limits` says, or else what the machine allows.

use std::path::Path;

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

use crate::policy::Limits;

const USUAL_MEMORY: usize = 384 << 20;
const USUAL_CONNECTIONS: usize = 20_000;

/// How much of a cgroup's memory allows for one connection, which uses up to half of that.
const MEMORY_PER_CONNECTION: usize = 192 << 10;

/// For idle connections to servers, the store, the logs and the gate's own fetches.
const SPARE_DESCRIPTORS: usize = 640;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Totals {
    pub memory: usize,
    pub connections: usize,
}

impl Totals {
    pub fn under(limits: &Limits) -> Self {
        let descriptors = getrlimit(Resource::Nofile).current.unwrap_or(u64::MAX);
        Self::within(limits, cgroup_memory(), descriptors.try_into().unwrap_or(usize::MAX))
    }

    fn within(limits: &Limits, cgroup: Option<usize>, descriptors: usize) -> Self {
        let usual_memory = cgroup.map_or(USUAL_MEMORY, |all| all / 8 * 3);
        let usual_connections =
            cgroup.map_or(usize::MAX, |all| all / MEMORY_PER_CONNECTION).min(USUAL_CONNECTIONS);
        // Each client's connection may have one to a server beside it.
        let possible = (descriptors - SPARE_DESCRIPTORS.min(descriptors / 4)) / 2;
        Self {
            memory: limits.memory.map_or(usual_memory, |size| size.0),
            connections: limits.connections.unwrap_or(usual_connections).min(possible),
        }
    }
}

/// The soft limit is commonly 1024, for the sake of `select`, which the gate does not use.
pub fn raise_descriptor_limit() {
    let maximum = getrlimit(Resource::Nofile).maximum;
    let _ = setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum });
}

/// The tightest limit on this process's cgroup and those above it, in version 1 or 2.
fn cgroup_memory() -> Option<usize> {
    /// Version 1 spells "no limit" as a huge number.
    const UNLIMITED: usize = 1 << 60;
    let groups = std::fs::read_to_string("/proc/self/cgroup").ok()?;
    let limit_of = |line: &str| {
        let (root, file, group) = match line.splitn(3, ':').collect::<Vec<_>>()[..] {
            [_, "", group] => ("/sys/fs/cgroup", "memory.max", group),
            [_, "memory", group] => ("/sys/fs/cgroup/memory", "memory.limit_in_bytes", group),
            _ => return None,
        };
        let read = |group: &Path| {
            let path = Path::new(root).join(group.strip_prefix("/").ok()?).join(file);
            std::fs::read_to_string(path).ok()?.trim().parse::<usize>().ok()
        };
        Path::new(group).ancestors().filter_map(read).min()
    };
    groups.lines().filter_map(limit_of).min().filter(|&limit| limit < UNLIMITED)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::policy::Size;

    #[test]
    fn the_totals_fit_the_cgroup_and_the_descriptors() {
        let stated = Limits { memory: Some(Size(64 << 20)), connections: Some(5000) };
        for (limits, cgroup, descriptors, memory, connections) in [
            (&Limits::default(), None, 1 << 20, 384 << 20, 20_000),
            (&Limits::default(), Some(512 << 20), 1 << 20, 192 << 20, 2730),
            (&Limits::default(), None, 1024, 384 << 20, 384),
            (&stated, Some(512 << 20), 1 << 20, 64 << 20, 5000),
            (&stated, None, 8192, 64 << 20, 3776),
        ] {
            assert_eq!(Totals::within(limits, cgroup, descriptors), Totals { memory, connections });
        }
    }
}
