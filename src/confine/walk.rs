//! Looks through a tree of folders, the nearest first, without following links.

use std::collections::VecDeque;
use std::ffi::OsString;
use std::fs::{self, FileType};
use std::path::{Path, PathBuf};

pub type Listing = Vec<(OsString, FileType)>;

/// How many folders a search may read while the user waits for the command to start.
pub const QUICK: usize = 1000;

pub fn list(folder: &Path) -> std::io::Result<Listing> {
    let entries = fs::read_dir(folder)?.flatten();
    Ok(entries.filter_map(|entry| Some((entry.file_name(), entry.file_type().ok()?))).collect())
}

/// Gives at most `most` folders to `visit`, which returns the entries to go on into.
pub fn walk(roots: &[PathBuf], most: usize, mut visit: impl FnMut(&Path) -> Listing) {
    let mut queue = VecDeque::from(roots.to_vec());
    for _ in 0..most {
        let Some(folder) = queue.pop_front() else { return };
        let below = visit(&folder).into_iter().filter(|(_, kind)| kind.is_dir());
        queue.extend(below.map(|(name, _)| folder.join(name)));
    }
}

/// Leaves out what tools fill with packages and caches, which would use up a quick search.
pub fn without_bulk(mut listing: Listing) -> Listing {
    if listing.iter().any(|(name, _)| name == "CACHEDIR.TAG" || name == "pyvenv.cfg") {
        return Vec::new();
    }
    listing.retain(|(name, _)| !["node_modules", ".cache", ".git"].iter().any(|bulk| name == bulk));
    listing
}
