//! How git knows its own folders.

use std::ffi::OsStr;
use std::io::Read;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use crate::confine::walk::Listing;

/// By content, since git takes a folder of any name. A worktree's own has only a `commondir`.
pub fn is_git_folder(listing: &Listing) -> bool {
    let has = |wanted: &str| listing.iter().any(|(name, _)| name == wanted);
    (has("objects") && has("refs")) || (has("HEAD") && has("commondir"))
}

/// Where a `.git`, `commondir` or `gitdir` file leads.
pub fn pointed_to(file: &Path) -> Option<PathBuf> {
    let text = read(file)?;
    let target = text.strip_prefix(b"gitdir: ").unwrap_or(&text);
    let end = target.iter().rposition(|byte| !b"\r\n".contains(byte))?;
    Some(file.parent()?.join(OsStr::from_bytes(&target[..=end])))
}

/// `None` for a pipe or a huge file, either of which the command may have left there.
pub fn read(file: &Path) -> Option<Vec<u8>> {
    const MOST: u64 = 1 << 20;
    file.metadata().ok().filter(|facts| facts.is_file() && facts.len() <= MOST)?;
    let mut text = Vec::new();
    std::fs::File::open(file).ok()?.take(MOST).read_to_end(&mut text).ok()?;
    Some(text)
}
