//! What stays read-only inside the writable places, because it would run later outside the gate.

use std::collections::BTreeSet;
use std::fs::{self, DirBuilder};
use std::io::ErrorKind;
use std::os::unix::fs::{DirBuilderExt, MetadataExt};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};

use super::placeholders::{Blank, Placeholders};
use crate::cli::files::user_state;
use crate::cli::text::warn;
use crate::confine::git::GitGuards;
use crate::confine::walk::{list, walk, without_bulk};
use crate::confine::{Workspace, real_path, steps_to};
use crate::jose::Digest;
use crate::store::state_dir::{self, SECRET};

/// How many folders of a protected one are searched for links.
const MOST_FOLDERS: usize = 32;

pub struct Protection<'a> {
    /// The real paths of the places that were named as writable. With none, all is writable.
    pub writable: &'a [PathBuf],
    /// What the user or the gate hides.
    pub hidden: &'a [PathBuf],
    pub placeholders: &'a mut Placeholders,
    pub workspace: Workspace,
    pub seen: BTreeSet<PathBuf>,
}

impl Protection<'_> {
    fn is_writable(&self, real: &Path) -> bool {
        self.writable.is_empty() || self.writable.iter().any(|root| real.starts_with(root))
    }

    fn passes_writable_link(&self, path: &Path) -> bool {
        steps_to(path).map_or(true, |steps| {
            steps.iter().any(|step| self.is_writable(step) && step.is_symlink())
        })
    }

    /// Without a `blank`, a missing file is left alone.
    pub fn add_private(&mut self, path: &Path, blank: Option<&Blank>) -> Result<()> {
        if blank.is_none() && !path.exists() {
            return Ok(());
        }
        if let Ok(real) = real_path(path)
            && !self.writable.contains(&real)
            && self.may_copy(path, &real)
            && let Ok(copy) = self.copy_of(&real, blank)
        {
            self.workspace.hidden.retain(|hidden| *hidden != real);
            self.workspace.copies.push((copy, real));
        }
        self.add(path, None)
    }

    /// A link that an earlier command left must not have the gate copy what the command cannot read.
    fn may_copy(&self, path: &Path, real: &Path) -> bool {
        let is_among = |folders: &[PathBuf]| {
            folders
                .iter()
                .any(|folder| real_path(folder).is_ok_and(|folder| real.starts_with(folder)))
        };
        let is_out_of_sight = is_among(&self.workspace.hidden)
            || (!self.is_writable(real)
                && is_among(&["/dev", "/proc", "/run", "/sys", "/tmp"].map(PathBuf::from)));
        !is_among(self.hidden)
            && (!self.passes_writable_link(path) || (real.exists() && !is_out_of_sight))
    }

    /// The copy lasts from run to run, until its original changes.
    fn copy_of(&mut self, path: &Path, blank: Option<&Blank>) -> Result<PathBuf> {
        let is_blank = blank.map_or(Ok(false), |blank| self.placeholders.hold(path, blank))?;
        let digest = Digest::of(path.as_os_str().as_encoded_bytes());
        let folder = user_state()
            .context("set HOME or XDG_STATE_HOME, so that the gate has a folder for its state")?
            .join("copies")
            .join(&digest.hex()[..16]);
        DirBuilder::new().recursive(true).mode(0o700).create(&folder)?;
        let copy = folder.join(path.file_name().unwrap_or_default());
        let changed = |file: &Path| file.symlink_metadata().and_then(|facts| facts.modified()).ok();
        if changed(&copy).is_none() || (!is_blank && changed(path) > changed(&copy)) {
            ensure!(path.is_file(), "it is not a regular file");
            state_dir::replace(&copy, SECRET, &fs::read(path)?)?;
        }
        Ok(copy)
    }

    /// A folder that is protected too keeps its content, if it has any.
    pub fn add_scratch(&mut self, folder: &Path) -> Result<()> {
        let is_missing = !self.passes_writable_link(folder)
            && self.placeholders.hold(folder, &Blank::Folder).unwrap_or(false);
        if self.seen.contains(folder) && !is_missing {
            return Ok(());
        }
        if folder.is_dir() && !folder.is_symlink() {
            self.workspace.scratch.push(folder.canonicalize()?);
            self.workspace.pinned.push(folder.into());
            return Ok(());
        }
        self.add(folder, None)
    }

    /// A missing file that has no `blank` is set aside if it appears.
    pub fn add(&mut self, path: &Path, blank: Option<&Blank>) -> Result<()> {
        let Ok(real) = real_path(path) else {
            // It is a loop of links, which the command could yet turn into a file.
            self.workspace.absent.push(path.into());
            return Ok(());
        };
        if real.metadata().is_err_and(|error| error.kind() == ErrorKind::NotADirectory) {
            // The file that is in the way must stay there.
            self.workspace
                .pinned
                .extend(path.ancestors().find(|above| above.exists()).map(PathBuf::from));
            return Ok(());
        }
        // Naming the very place as writable lifts its protection.
        if self.writable.contains(&real) || !self.seen.insert(path.into()) {
            return Ok(());
        }
        // A link that an earlier command left must not have the gate make a file elsewhere.
        if let Some(blank) =
            blank.filter(|_| self.is_writable(&real) || !self.passes_writable_link(path))
        {
            // Without one, it is absent.
            let _ = self.placeholders.hold(&real, blank);
        }
        if !self.is_writable(&real) && !self.passes_writable_link(path) {
            return links_in(&real).iter().try_for_each(|link| self.add(link, None));
        }
        let is_missing = |step: &&Path| {
            step.symlink_metadata().is_err_and(|error| error.kind() == ErrorKind::NotFound)
        };
        match real.ancestors().take_while(is_missing).last() {
            Some(missing) if self.is_writable(missing) => {
                self.workspace.absent.push(missing.into())
            }
            None if self.is_writable(&real) && !self.workspace.read_only.contains(&real) => {
                self.workspace.read_only.push(real.clone())
            }
            _ => {}
        }
        if real.metadata().is_ok_and(|facts| facts.is_file() && facts.nlink() > 1) {
            warn(format!(
                "{} has a second name, a hard link, under which it is not protected",
                real.display()
            ));
        }
        self.workspace.pinned.push(path.into());
        links_in(&real).iter().try_for_each(|link| self.add(link, None))
    }

    pub fn add_git(&mut self, working: &Path) -> Result<()> {
        let roots =
            self.writable.iter().filter(|root| !working.starts_with(root) || *root == working);
        let roots: BTreeSet<_> = roots.cloned().chain([working.into()]).collect();
        let guards = GitGuards::find(working, &Vec::from_iter(roots));
        let texts = guards.blanks.iter().map(|(file, text)| (file, Blank::Text((*text).into())));
        for (path, blank) in
            texts.chain(guards.hook_folders.iter().map(|folder| (folder, Blank::Folder)))
        {
            let is_in_reach = real_path(path).is_ok_and(|real| self.is_writable(&real));
            self.add(path, is_in_reach.then_some(&blank))?;
        }
        guards.files.iter().try_for_each(|file| self.add(file, None))?;
        self.workspace.repositories = Some(guards.repositories.into_iter().collect());
        Ok(())
    }
}

/// A hook, a setting or a key is often a link to a file that is kept elsewhere.
pub fn links_in(folder: &Path) -> Vec<PathBuf> {
    let mut links = Vec::new();
    walk(&[folder.into()], MOST_FOLDERS, |folder| {
        let listing = without_bulk(list(folder).unwrap_or_default());
        links.extend(
            listing.iter().filter(|(_, kind)| kind.is_symlink()).map(|(name, _)| folder.join(name)),
        );
        listing
    });
    links.retain(|link| real_path(link).is_ok_and(|target| !target.starts_with(folder)));
    links
}
