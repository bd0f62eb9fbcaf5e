//! The few operations from which a cell's view of the files is made.

use std::ffi::CString;
use std::io;
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use anyhow::{Context, Result};
use rustix::fs::{CWD, StatVfsMountFlags, statvfs};
use rustix::mount::{
    MountFlags, MoveMountFlags, OpenTreeFlags, mount, mount_remount, move_mount, open_tree,
};

pub const INERT: MountFlags = MountFlags::NOSUID.union(MountFlags::NODEV).union(MountFlags::NOEXEC);

pub fn blame(act: &str, path: &Path, outcome: io::Result<()>) -> Result<()> {
    match outcome {
        // What this process cannot reach, the command cannot either.
        Err(_) if is_out_of_reach(path) => Ok(()),
        outcome => outcome.with_context(|| format!("cannot {act} {}", path.display())),
    }
}

/// A closed folder of the user's own is no obstacle: the command could open it.
fn is_out_of_reach(path: &Path) -> bool {
    let is_own = || {
        let nearest = path.ancestors().find_map(|folder| folder.metadata().ok());
        nearest.is_some_and(|folder| folder.uid() == rustix::process::geteuid().as_raw())
    };
    path.canonicalize().is_err_and(|error| match error.kind() {
        io::ErrorKind::NotFound => true,
        io::ErrorKind::PermissionDenied => !is_own(),
        _ => false,
    })
}

pub fn copy_of(folder: impl AsFd, path: &Path) -> io::Result<OwnedFd> {
    let flags = OpenTreeFlags::OPEN_TREE_CLONE
        | OpenTreeFlags::OPEN_TREE_CLOEXEC
        | OpenTreeFlags::AT_RECURSIVE;
    Ok(open_tree(folder, path, flags)?)
}

/// Unlike `mount`, this covers a symbolic link and not what it leads to.
pub fn attach(tree: OwnedFd, at: &Path) -> io::Result<()> {
    Ok(move_mount(tree, "", CWD, at, MoveMountFlags::MOVE_MOUNT_F_EMPTY_PATH)?)
}

pub fn cover_with_empty(folder: &Path, flags: MountFlags, mode: u32) -> io::Result<()> {
    let options = CString::new(format!("mode={mode:o}"))?;
    Ok(mount("tmpfs", folder, "tmpfs", INERT | flags, &*options)?)
}

pub fn cover(path: &Path) -> io::Result<()> {
    if path.symlink_metadata()?.is_dir() {
        cover_with_empty(path, MountFlags::RDONLY, 0o555)
    } else {
        attach(copy_of(CWD, Path::new("/dev/null"))?, path)
    }
}

pub fn hide(path: &Path) -> io::Result<()> {
    cover(&path.canonicalize()?)
}

pub fn make_scratch(folder: &Path) -> io::Result<()> {
    Ok(mount("tmpfs", folder, "tmpfs", MountFlags::NOSUID | MountFlags::NODEV, c"mode=700")?)
}

pub fn bind_read_only(path: &Path) -> io::Result<()> {
    let path = path.canonicalize()?;
    attach(copy_of(CWD, &path)?, &path)?;
    remount_read_only(&path)
}

/// The kernel refuses a remount that leaves out one of the host's restrictions.
pub fn remount_read_only(path: &Path) -> io::Result<()> {
    let present = statvfs(path)?.f_flag;
    let restrictions = [
        (StatVfsMountFlags::NOSUID, MountFlags::NOSUID),
        (StatVfsMountFlags::NODEV, MountFlags::NODEV),
        (StatVfsMountFlags::NOEXEC, MountFlags::NOEXEC),
    ];
    let kept: MountFlags = restrictions
        .into_iter()
        .filter(|(entry, _)| present.contains(*entry))
        .map(|(_, flag)| flag)
        .collect();
    Ok(mount_remount(path, MountFlags::BIND | MountFlags::RDONLY | kept, "")?)
}
