//! Which of the audit log's rotated files `audit.keep` no longer covers.

use std::io;
use std::path::{Path, PathBuf};
use std::time::Duration;

use super::file::rotated;
use crate::policy::{Audit, Keep};

/// The size past which the log starts a new file, given how long the present one has been open.
/// Only whole files are deleted, so each holds about a quarter of what is kept.
pub fn rotation_size(audit: &Audit, age: Duration) -> u64 {
    match audit.keep {
        Some(Keep::Bytes(most)) => audit.rotate_bytes.0.min(most / 4),
        Some(Keep::Time(longest)) if age > longest / 4 => 0,
        _ => audit.rotate_bytes.0,
    }
}

/// Oldest first, each with the `seq` of its last line.
pub fn expired(log: &Path, keep: Keep) -> io::Result<Vec<(u64, PathBuf)>> {
    let (mut files, mut bytes) = (rotated(log)?, 0);
    let mut kept = 0;
    for (_, path) in files.iter().rev() {
        let metadata = path.metadata()?;
        let is_kept = match keep {
            Keep::Files(most) => kept < most,
            Keep::Bytes(most) => bytes < most - most / 4,
            Keep::Time(longest) => metadata.modified()?.elapsed().unwrap_or_default() < longest,
        };
        if !is_kept {
            break;
        }
        (kept, bytes) = (kept + 1, bytes + metadata.len());
    }
    files.truncate(files.len() - kept);
    Ok(files)
}
