//! A cell's view of the files: the host's, less the gate's own and the doors to other programs.
//!
//! The command cannot undo a mount here. It has no privilege, and in a user namespace of its own
//! making the kernel locks the mounts that it inherits.

use std::collections::BTreeSet;
use std::ffi::OsString;
use std::fs::{self, DirEntry, File};
use std::io;
use std::os::unix::fs::{FileTypeExt, MetadataExt, symlink};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use rustix::fs::{CWD, StatVfsMountFlags, statvfs};
use rustix::mount::{
    MountFlags, MountPropagationFlags, UnmountFlags, mount, mount_change, unmount,
};

use super::mount::{
    INERT, attach, bind_read_only, blame, copy_of, cover, cover_with_empty, hide, make_scratch,
    remount_read_only,
};
use super::private_copy::PrivateCopy;
use super::{host_sockets, writes};
use crate::confine::{Plan, Workspace, steps_to};

pub fn furnish(plan: &Plan, host_sockets: &[OsString]) -> Result<()> {
    let working = std::env::current_dir().context("cannot find the working folder")?;
    mount_change("/", MountPropagationFlags::PRIVATE | MountPropagationFlags::REC)
        .context("cannot change mounts")?;

    let runtime =
        std::env::var_os("XDG_RUNTIME_DIR").and_then(|folder| fs::canonicalize(folder).ok());
    for folder in [Path::new("/run")].into_iter().chain(runtime.as_deref()) {
        if folder.starts_with("/run") && folder.is_dir() {
            blame("hide the sockets in", folder, rebuild_without_sockets(folder, &working, 1))?;
        }
    }

    let (state, program) = (plan.state.canonicalize()?, std::env::current_exe()?);
    let Workspace { hidden, read_only, scratch, copies, pinned, .. } = &plan.workspace;
    let mut steps = BTreeSet::new();
    let named = [&plan.state, &program].into_iter().chain(plan.guarded());
    for path in
        named.chain([&plan.writable, hidden, read_only, scratch, pinned].into_iter().flatten())
    {
        steps.extend(steps_to(path)?);
    }
    for path in plan.read_only.iter().chain(read_only).chain([&program]) {
        blame("protect", path, bind_read_only(path))?;
    }
    for (path, text) in &plan.replaced {
        blame("replace", path, replace(path, text, &state))?;
    }
    // They are taken now, since they may lie in the host's `/tmp`.
    let stand_ins: Vec<_> = (plan.stand_ins.iter())
        .filter_map(|(copy, place)| Some((copy_of(CWD, copy).ok()?, place.canonicalize().ok()?)))
        .collect();
    let copies: Vec<_> = (copies.iter().enumerate())
        .filter_map(|(number, (copy, place))| {
            Some((PrivateCopy::prepare(copy, number, &state).ok()?, place))
        })
        .collect();
    let sockets = host_sockets.iter().map(Path::new);
    for path in
        plan.hidden.iter().chain(hidden).map(PathBuf::as_path).chain(sockets).chain([&*state])
    {
        blame("hide", path, hide(path))?;
    }

    if !plan.writable.is_empty() {
        writes::confine(&plan.writable, &working)?;
    }
    for folder in scratch {
        blame("cover", folder, make_scratch(folder))?;
    }
    for (tree, place) in stand_ins {
        // They guard nothing: without one, some program fails and says why.
        let _ = writes::attach_anew(tree, &place);
    }
    for (copy, place) in copies {
        let _ = copy.attach(place);
    }

    mount("proc", "/proc", "proc", INERT, None).context("cannot mount /proc")?;
    if rustix::process::geteuid().is_root() {
        guard_against_root()?;
    }
    pin(&steps).context("cannot hold the gate's files in place")?;
    // The old working folder would lead under the mounts.
    std::env::set_current_dir(&working).with_context(|| {
        format!("the working folder {} is hidden from the command", working.display())
    })
}

/// The text is written in a file system of its own, which lies over `scratch` only meanwhile.
fn replace(path: &Path, text: &str, scratch: &Path) -> io::Result<()> {
    let path = path.canonicalize()?;
    cover_with_empty(scratch, MountFlags::empty(), 0o700)?;
    let copy = scratch.join("copy");
    let tree = fs::write(&copy, text).and_then(|()| copy_of(CWD, &copy));
    unmount(scratch, UnmountFlags::DETACH)?;
    attach(tree?, &path)?;
    remount_read_only(&path)
}

/// Puts a copy in the folder's place, so that a socket that a service makes later is missing too.
fn rebuild_without_sockets(folder: &Path, working: &Path, depth: usize) -> io::Result<()> {
    // What the command wrote in a copy would be lost.
    if folder == working {
        return Ok(());
    }
    let (original, entries) = (File::open(folder)?, fs::read_dir(folder)?);
    let (facts, sockets) = (original.metadata()?, host_sockets::within(folder, 0));
    let entries: Vec<_> =
        entries.flatten().filter(|entry| !sockets.contains(&entry.path())).collect();
    cover_with_empty(folder, MountFlags::empty(), facts.mode() & 0o7777)?;
    for entry in entries {
        // An entry that cannot be carried over stays hidden.
        let is_carried = carry_over(&original, &entry).is_ok();
        let is_own_folder = entry
            .metadata()
            .is_ok_and(|metadata| metadata.is_dir() && metadata.dev() == facts.dev());
        if is_carried && is_own_folder && depth > 0 && fs::read_dir(entry.path()).is_ok() {
            rebuild_without_sockets(&entry.path(), working, depth - 1)?;
        }
    }
    Ok(())
}

fn carry_over(original: &File, entry: &DirEntry) -> io::Result<()> {
    let (kind, name, path) = (entry.file_type()?, PathBuf::from(entry.file_name()), entry.path());
    if kind.is_symlink() {
        return symlink(
            rustix::fs::readlinkat(original, &name, [])?.to_string_lossy().as_ref(),
            path,
        );
    }
    let tree = copy_of(original, &name)?;
    if kind.is_dir() {
        fs::create_dir(&path)?
    } else {
        drop(File::create(&path)?)
    }
    attach(tree, &path)
}

/// Keeps folders and links from being renamed or removed, which would let the command plant a file
/// for the next run. The kernel does that for a mount point, wherever in the namespace it is mounted
/// on. So the mounts go on a tree that a copy then covers. In the copy a rename still crosses no
/// mount, and a nested sandbox finds nothing strange in its table of mounts.
fn pin(steps: &BTreeSet<PathBuf>) -> Result<()> {
    let is_movable = |step: &&PathBuf| {
        let folder = step.parent().and_then(|folder| statvfs(folder).ok());
        // Covering a file takes `/dev/null`.
        !step.starts_with("/proc")
            && *step != Path::new("/dev")
            && folder.is_none_or(|folder| !folder.f_flag.contains(StatVfsMountFlags::RDONLY))
    };
    let copy = copy_of(CWD, Path::new("/"))?;
    // Deepest first, since each mount covers what is below it.
    for step in steps.iter().rev().filter(is_movable) {
        blame("pin", step, cover(step))?;
    }
    attach(copy.try_clone()?, Path::new("/"))?;
    rustix::process::fchdir(copy)?;
    Ok(rustix::process::chroot(".")?)
}

/// With no capability at all, root would still own the disks and the kernel's settings.
fn guard_against_root() -> Result<()> {
    for path in ["/proc/sys", "/proc/sysrq-trigger", "/proc/irq", "/proc/bus"].map(Path::new) {
        blame("protect", path, bind_read_only(path))?;
    }
    writes::make_read_only_below(Path::new("/sys"))?;
    for entry in fs::read_dir("/dev")?.flatten() {
        if entry.metadata().is_ok_and(|metadata| metadata.file_type().is_block_device()) {
            blame("hide", &entry.path(), cover(&entry.path()))?;
        }
    }
    Ok(())
}
