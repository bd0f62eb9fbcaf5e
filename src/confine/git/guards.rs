//! Finds the repositories in a command's reach, and what in them must stay as it is.

use std::collections::BTreeSet;
use std::env;
use std::path::{Path, PathBuf};

use super::config::Config;
use super::folder::{is_git_folder, pointed_to};
use crate::confine::walk::{QUICK, list, walk, without_bulk};

/// Each takes some mounts. Any more are treated as new ones are.
const MOST_REPOSITORIES: usize = 64;

#[derive(Default)]
pub struct GitGuards {
    pub repositories: BTreeSet<PathBuf>,
    pub files: BTreeSet<PathBuf>,
    pub hook_folders: BTreeSet<PathBuf>,
    /// Files that git would obey if they were made, each with a text that changes nothing.
    pub blanks: Vec<(PathBuf, &'static str)>,
}

/// The git folder that a commit in `working` writes to. It may be that of a repository above, or of
/// the one whose worktree or submodule `working` is.
pub fn folder_for_commit(working: &Path) -> Option<PathBuf> {
    // A repository of dotfiles is not the project's.
    let home = env::home_dir().and_then(|home| home.canonicalize().ok());
    let mut above = working.ancestors().take_while(|folder| Some(*folder) != home.as_deref());
    let top = above.find(|folder| folder.join(".git").exists())?;
    let entry = top.join(".git");
    if entry.symlink_metadata().ok()?.is_dir() {
        return list(&entry).is_ok_and(|listing| is_git_folder(&listing)).then_some(entry);
    }
    // An earlier command could have written this file, but not the other end's pointer back.
    let own = pointed_to(&entry)?.canonicalize().ok()?;
    let leads_to = |pointer: Option<PathBuf>, place: &Path| {
        pointer.and_then(|path| path.canonicalize().ok()).as_deref() == Some(place)
    };
    let common = own.parent()?.parent()?;
    if own.parent()?.ends_with("worktrees") && leads_to(pointed_to(&own.join("commondir")), common)
    {
        let is_named_so =
            [".git", ".bare"].iter().any(|end| common.to_string_lossy().ends_with(end));
        let is_repository =
            is_named_so && list(common).is_ok_and(|listing| is_git_folder(&listing));
        let is_ours = leads_to(pointed_to(&own.join("gitdir")), &entry) && !own.starts_with(top);
        return (is_repository && is_ours).then(|| common.to_owned());
    }
    let worktree = Config::read(&own.join("config"))?
        .values("core.worktree")
        .last()
        .map(|path| own.join(path));
    let is_module =
        top.ancestors().skip(1).any(|above| own.starts_with(above.join(".git/modules")));
    (is_module && leads_to(worktree, top)).then_some(own)
}

impl GitGuards {
    pub fn find(working: &Path, roots: &[PathBuf]) -> Self {
        let mut guards = Self::default();
        if let Some(top) = working.ancestors().find(|folder| folder.join(".git").exists()) {
            guards.add_worktree(top);
        }
        walk(roots, QUICK, |folder| {
            let listing = list(folder).unwrap_or_default();
            if listing.iter().any(|(name, _)| name == ".git") {
                guards.add_worktree(folder);
            }
            if is_git_folder(&listing) {
                guards.add_git_folder(folder);
            }
            without_bulk(listing)
        });
        guards
    }

    fn add_worktree(&mut self, top: &Path) {
        if self.repositories.len() >= MOST_REPOSITORIES {
            return;
        }
        let entry = top.join(".git");
        let own = pointed_to(&entry).unwrap_or(entry.clone());
        self.files.extend(entry.is_file().then_some(entry));
        let common = pointed_to(&own.join("commondir")).unwrap_or(own.clone());
        self.add_git_folder(&common);
        self.add_git_folder(&own);

        let home = env::home_dir().unwrap_or_default();
        let settings = env::var_os("XDG_CONFIG_HOME").map_or(home.join(".config"), PathBuf::from);
        let users = [home.join(".gitconfig"), settings.join("git/config")];
        for file in [common.join("config"), own.join("config.worktree")].iter().chain(&users) {
            self.add_named_by(file, top, 0);
        }
    }

    fn add_git_folder(&mut self, folder: &Path) {
        let is_new = |real: PathBuf| {
            self.repositories.len() < MOST_REPOSITORIES && self.repositories.insert(real)
        };
        if !list(folder).is_ok_and(|listing| is_git_folder(&listing))
            || !folder.canonicalize().is_ok_and(is_new)
        {
            return;
        }
        self.files.extend(["commondir", "config.worktree"].map(|name| folder.join(name)));
        if !folder.join("objects").exists() {
            return self.files.extend(["gitdir", "config", "hooks"].map(|name| folder.join(name)));
        }
        self.files.insert(folder.join("config"));
        self.hook_folders.insert(folder.join("hooks"));
        // With a `commondir`, git ignores `core.bare` and `core.worktree`, which these can do without.
        if folder.iter().any(|part| part == ".git") {
            self.blanks
                .extend([(folder.join("commondir"), "./\n"), (folder.join("config.worktree"), "")]);
        }
        walk(&["worktrees", "modules"].map(|name| folder.join(name)), QUICK, |inner| {
            let listing = list(inner).unwrap_or_default();
            if !is_git_folder(&listing) {
                return listing;
            }
            self.add_git_folder(inner);
            Vec::new()
        });
    }

    /// Adds the hooks and the further configuration that a file names.
    fn add_named_by(&mut self, file: &Path, top: &Path, depth: usize) {
        let Some(config) = Config::read(file).filter(|_| depth < 4) else { return };
        let resolve = |start: &Path, path: &str| match path.strip_prefix("~/") {
            Some(rest) => env::home_dir().unwrap_or_default().join(rest),
            None => start.join(path),
        };
        let hooks = config.values("core.hookspath").map(|path| resolve(top, path));
        self.hook_folders.extend(hooks);
        for path in config.values("include.path").chain(config.values("includeif.path")) {
            let included = resolve(file.parent().unwrap_or(top), path);
            self.add_named_by(&included, top, depth + 1);
            self.files.insert(included);
        }
    }
}
