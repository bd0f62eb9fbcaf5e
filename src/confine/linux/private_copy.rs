//! Shows the command a copy of a file that it must be able to save, and must not change.
//!
//! Programs save by renaming a draft over the file, which a mount refuses. But they follow a link
//! first. So the file is covered with a link, to a folder that is the command's to write in.

use std::fs;
use std::io;
use std::os::fd::OwnedFd;
use std::os::unix::fs::symlink;
use std::path::{Path, PathBuf};

use rustix::fs::CWD;
use rustix::mount::{MountFlags, OpenTreeFlags, UnmountFlags, open_tree, unmount};

use super::mount::{attach, copy_of, cover_with_empty, remount_read_only};

pub struct PrivateCopy {
    link: OwnedFd,
    folder: OwnedFd,
    folder_at: PathBuf,
}

impl PrivateCopy {
    /// For while `/run` is writable and `copy` in sight. The link is made over `scratch`.
    pub fn prepare(copy: &Path, number: usize, scratch: &Path) -> io::Result<Self> {
        let (folder, name) =
            copy.parent().zip(copy.file_name()).ok_or(io::ErrorKind::InvalidInput)?;
        let (folder, folder_at) =
            (copy_of(CWD, folder)?, PathBuf::from(format!("/run/atn-gate-copy-{number}")));
        fs::create_dir(&folder_at)?;
        cover_with_empty(scratch, MountFlags::empty(), 0o700)?;
        let draft = scratch.join("link");
        let flags = OpenTreeFlags::OPEN_TREE_CLONE
            | OpenTreeFlags::OPEN_TREE_CLOEXEC
            | OpenTreeFlags::AT_SYMLINK_NOFOLLOW;
        // A nested sandbox would follow the link to make its mount read-only, and fail.
        let link = symlink(folder_at.join(name), &draft)
            .and_then(|()| remount_read_only(scratch))
            .and_then(|()| Ok(open_tree(CWD, &draft, flags)?));
        unmount(scratch, UnmountFlags::DETACH)?;
        Ok(Self { link: link?, folder, folder_at })
    }

    pub fn attach(self, place: &Path) -> io::Result<()> {
        attach(self.folder, &self.folder_at)?;
        attach(self.link, place)
    }
}
