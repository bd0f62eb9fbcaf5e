//! The users of a cell: the one who runs it and, for root, all others too.

use std::fs;

use anyhow::{Context, Result};
use rustix::process::{getegid, geteuid};

/// Gives the helper's new namespace each user and group of ours, under its own number. Only root
/// can, and only from outside.
pub fn map_all(helper: u32) {
    for file in ["uid_map", "gid_map"] {
        let ours = fs::read_to_string(format!("/proc/self/{file}")).unwrap_or_default();
        let ranges = ours.lines().filter_map(|row| {
            let mut numbers = row.split_whitespace();
            let (first, count) = (numbers.next()?, numbers.nth(1)?);
            Some(format!("{first} {first} {count}\n"))
        });
        // The helper sees for itself whether this has worked.
        let _ = fs::write(format!("/proc/{helper}/{file}"), ranges.collect::<String>());
    }
}

/// The user and the group of a process, which it cannot see from a new namespace.
pub struct Owner(u32, u32);

impl Owner {
    pub fn current() -> Self {
        Self(geteuid().as_raw(), getegid().as_raw())
    }

    /// Maps them alone, unless the gate has mapped all.
    pub fn map(&self) -> Result<()> {
        let write = |file: &str, text: &str| {
            fs::write(format!("/proc/self/{file}"), text)
                .with_context(|| format!("cannot write {file}"))
        };
        let is_empty =
            |file: &str| fs::read(format!("/proc/self/{file}")).unwrap_or_default().is_empty();
        let Self(uid, gid) = self;
        if is_empty("uid_map") {
            write("uid_map", &format!("{uid} {uid} 1"))?;
        }
        if is_empty("gid_map") {
            write("setgroups", "deny")?;
            write("gid_map", &format!("{gid} {gid} 1"))?;
        }
        Ok(())
    }
}
