//! Sets aside what a command has left that would run later, where no mount could prevent it.
//!
//! This runs in the cell, once every other process has ended. So no link can lead it to a file that
//! the command could not have changed itself.

use std::collections::HashSet;
use std::fs::{self, Metadata, Permissions};
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use rustix::fs::{Access, access};
use rustix::process::geteuid;

use crate::confine::Workspace;
use crate::confine::git::config::Config;
use crate::confine::git::{is_git_folder, pointed_to};
use crate::confine::walk::{list, walk};

/// A file system may round its times down by this much.
const CLOCK_GRAIN: Duration = Duration::from_secs(2);

pub struct Leftovers<'a> {
    roots: Vec<PathBuf>,
    workspace: &'a Workspace,
    since: SystemTime,
    /// The git folders that are guarded, or have been dealt with.
    settled: HashSet<(u64, u64)>,
    report: Vec<String>,
}

impl<'a> Leftovers<'a> {
    /// `roots` are the places to look in.
    pub fn from_now(workspace: &'a Workspace, roots: &[PathBuf]) -> Self {
        let guarded = workspace.repositories.iter().flatten();
        Self {
            settled: guarded.filter_map(|folder| identity(folder)).collect(),
            roots: roots.iter().filter_map(|root| root.canonicalize().ok()).collect(),
            since: SystemTime::now() - CLOCK_GRAIN,
            workspace,
            report: Vec::new(),
        }
    }

    /// Gives a line for the user about each.
    pub fn set_aside_all(mut self) -> Vec<String> {
        for path in &self.workspace.absent {
            path.ancestors().skip(1).collect::<Vec<_>>().into_iter().rev().for_each(open_up);
            self.set_aside(path);
        }
        if self.workspace.repositories.is_some() {
            walk(&self.roots.clone(), usize::MAX, |folder| {
                let listing = list(folder).or_else(|_| {
                    folder.parent().into_iter().chain([folder]).for_each(open_up);
                    list(folder)
                });
                let is_own =
                    || folder.metadata().is_ok_and(|facts| facts.uid() == geteuid().as_raw());
                if let (Err(error), true) = (&listing, listing.is_err() && is_own()) {
                    self.report.push(format!(
                        "warning: cannot look for repositories in {folder:?}: {error}"
                    ));
                }
                let listing = listing.unwrap_or_default();
                if is_git_folder(&listing) {
                    self.disarm(folder);
                }
                if listing.iter().any(|(name, _)| name == ".git") {
                    open_up(folder);
                    self.follow(&folder.join(".git"));
                }
                listing
            });
        }
        self.report
    }

    /// A new pointer may lead only where this can look: the cell sees some folders otherwise than the host.
    fn follow(&mut self, pointer: &Path) {
        let target = pointed_to(pointer).unwrap_or(pointer.into());
        let is_plain = pointer.is_dir() || !pointer.is_symlink();
        let is_sound =
            self.is_inside(&target) && target.is_dir() && is_plain && !has_second_name(pointer);
        if is_sound
            || !self.has_changed(pointer)
            || self.workspace.read_only.iter().any(|path| path == pointer)
        {
            return self.disarm(&target);
        }
        self.set_aside(pointer);
    }

    fn is_inside(&self, path: &Path) -> bool {
        path.canonicalize().is_ok_and(|real| self.roots.iter().any(|root| real.starts_with(root)))
    }

    /// Takes the hooks, and the settings that name programs, out of a git folder that had no guard.
    fn disarm(&mut self, folder: &Path) {
        if !identity(folder).is_some_and(|identity| self.settled.insert(identity)) {
            return;
        }
        open_up(folder);
        self.follow(&folder.join("commondir"));
        let (hooks, configs) =
            (folder.join("hooks"), ["config", "config.worktree"].map(|name| folder.join(name)));
        open_up(&hooks);
        let live = list(&hooks).unwrap_or_default().into_iter().map(|(name, _)| hooks.join(name));
        let live: Vec<_> =
            live.filter(|hook| hook.extension().is_none_or(|end| end != "sample")).collect();
        let mut parts = [folder]
            .into_iter()
            .chain([&hooks].into_iter().chain(&configs).chain(&live).map(PathBuf::as_path));
        if !parts.any(|part| self.has_changed(part)) {
            return;
        }
        if !live.is_empty() || hooks.is_symlink() {
            self.set_aside(&hooks);
        }
        for file in &configs {
            let is_inside = |path: &str| self.is_inside(&folder.join(path));
            match Config::read(file)
                .filter(|_| !file.is_symlink() && !has_second_name(file))
                .map(|config| config.disarmed(is_inside))
            {
                Some(None) => {}
                Some(Some(harmless)) if self.set_aside(file) => drop(fs::write(file, harmless)),
                _ => drop(self.set_aside(file)),
            }
        }
    }

    /// By the time of its inode, which no program can set.
    fn has_changed(&self, path: &Path) -> bool {
        let is_recent = |facts: Metadata| {
            UNIX_EPOCH + Duration::from_secs(facts.ctime().unsigned_abs() + 1) > self.since
        };
        [path.symlink_metadata(), path.metadata()].into_iter().flatten().any(is_recent)
    }

    fn set_aside(&mut self, path: &Path) -> bool {
        // Other sandboxes leave empty files where they had something to cover.
        if !path
            .symlink_metadata()
            .is_ok_and(|facts| !facts.is_file() || facts.len() > 0 || facts.nlink() > 1)
        {
            return false;
        }
        let name = |number: u64| match number {
            1 => path.with_added_extension("set-aside"),
            _ => path.with_added_extension(format!("set-aside-{number}")),
        };
        let Some(free) = (1..).map(name).find(|name| name.symlink_metadata().is_err()) else {
            return false;
        };
        let outcome = fs::rename(path, &free);
        self.report.extend(match &outcome {
            Ok(()) => Some(format!("{path:?} is new and could run code later, so it is now {free:?}; read it before you restore it")),
            // The command could not have written there either.
            Err(error) if error.kind() == std::io::ErrorKind::ReadOnlyFilesystem => None,
            Err(error) => Some(format!("warning: {path:?} is new and could run code later, but cannot be set aside: {error}")),
        });
        outcome.is_ok()
    }
}

/// The next run would guard one name of such a file, and leave the other open.
fn has_second_name(file: &Path) -> bool {
    file.metadata().is_ok_and(|facts| facts.is_file() && facts.nlink() > 1)
}

fn identity(folder: &Path) -> Option<(u64, u64)> {
    folder.metadata().ok().map(|facts| (facts.dev(), facts.ino()))
}

/// git needs less access to a folder than it takes to look through it and rename.
fn open_up(folder: &Path) {
    if let Ok(facts) = folder.metadata()
        && facts.is_dir()
        && access(folder, Access::READ_OK | Access::WRITE_OK | Access::EXEC_OK).is_err()
    {
        let _ = fs::set_permissions(folder, Permissions::from_mode(facts.mode() | 0o700));
    }
}
