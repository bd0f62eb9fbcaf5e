//! Makes a cell's files read-only but for the places that are named, and gives it a `/tmp` of its own.

use std::fs::{self, File};
use std::io;
use std::os::fd::OwnedFd;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use rustix::fs::CWD;
use rustix::io::Errno;
use rustix::mount::{MountFlags, mount};

use super::mount::{attach, blame, copy_of, remount_read_only};
use super::mount_table::MountTable;

/// The folders that every program expects to write in.
const SCRATCH: [&str; 2] = ["/tmp", "/dev/shm"];

/// What is already hidden or read-only below a writable path stays so.
pub fn confine(writable: &[PathBuf], working: &Path) -> Result<()> {
    let mut trees = Vec::new();
    for path in writable {
        let copy = || path.canonicalize().and_then(|real| Ok((copy_of(CWD, &real)?, real)));
        trees.push(copy().with_context(|| format!("cannot keep {} writable", path.display()))?);
    }
    if trees.iter().any(|(_, path)| path == Path::new("/")) {
        return Ok(());
    }
    make_read_only_below(Path::new("/"))?;
    trees.sort_by(|(_, one), (_, other)| one.cmp(other));

    let scratch = SCRATCH.iter().filter_map(|folder| fs::canonicalize(folder).ok());
    for folder in scratch {
        let is_below = working.starts_with(&folder) && working != folder;
        let kept = is_below.then(|| copy_of(CWD, working)).transpose()?;
        mount("tmpfs", &folder, "tmpfs", MountFlags::NOSUID | MountFlags::NODEV, c"mode=1777")
            .with_context(|| format!("cannot mount {}", folder.display()))?;
        kept.map_or(Ok(()), |tree| attach_anew(tree, working))?;
    }
    for (tree, path) in trees {
        attach_anew(tree, &path)
            .with_context(|| format!("cannot keep {} writable", path.display()))?;
    }
    Ok(())
}

/// Makes the mount point first, if that went with the host's `/tmp`.
pub fn attach_anew(tree: OwnedFd, at: &Path) -> io::Result<()> {
    let tree = File::from(tree);
    if !at.exists() {
        if tree.metadata()?.is_dir() {
            fs::create_dir_all(at)?;
        } else {
            at.parent().map_or(Ok(()), fs::create_dir_all)?;
            File::create(at)?;
        }
    }
    attach(tree.into(), at)
}

/// Each mount has its own flag.
pub fn make_read_only_below(folder: &Path) -> Result<()> {
    for path in MountTable::of("self")?.points() {
        if !path.starts_with(folder) {
            continue;
        }
        match remount_read_only(path) {
            // It lies under another mount, or is another user's and closed to us.
            Err(error)
                if matches!(
                    Errno::from_io_error(&error),
                    Some(Errno::INVAL | Errno::ACCESS | Errno::NOTDIR)
                ) => {}
            outcome => blame("protect", path, outcome)?,
        }
    }
    Ok(())
}
