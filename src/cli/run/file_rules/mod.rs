//! What `--write`, `--hide`, the policy's `files` and those of its presets come to.

mod paths;
mod placeholders;
mod protection;

use std::env;
use std::fs::{self, DirBuilder};
use std::io::ErrorKind;
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail};

pub use self::paths::resolve;
use self::paths::{Place, matching};
use self::placeholders::Blank;
pub use self::placeholders::Placeholders;
use self::protection::{Protection, links_in};
use super::flags::Args;
use super::places;
use crate::cli::text::warn;
use crate::confine::git::folder_for_commit;
use crate::confine::{Workspace, steps_to};
use crate::policy::{Files, Policy};

#[derive(Default)]
pub struct FileRules {
    pub writable: Vec<PathBuf>,
    pub hidden: Vec<PathBuf>,
    pub workspace: Workspace,
}

/// Reads one key of `files`, in the policy and in its presets.
struct Reader<'a>(&'a Policy);

impl Reader<'_> {
    fn own<'p>(
        &self,
        paths: impl IntoIterator<Item = &'p PathBuf>,
        folder: &Path,
    ) -> Result<Vec<Place>> {
        paths.into_iter().map(|path| resolve(path, folder, self.0)).collect()
    }

    /// A preset is written for many machines, so a path that means nothing here is passed over.
    fn preset<'p>(&self, paths: impl IntoIterator<Item = &'p PathBuf>) -> Vec<Place> {
        paths.into_iter().filter_map(|path| resolve(path, Path::new(""), self.0).ok()).collect()
    }

    /// The places of a key that gives each a blank, or none.
    fn with_blanks(
        &self,
        key: impl Fn(&Files) -> Vec<(&PathBuf, Option<&String>)>,
    ) -> Result<Vec<(PathBuf, Option<Blank>)>> {
        let (policy, mut all) = (self.0, Vec::new());
        let blank = |place: Place, text: Option<&String>| {
            (
                place.path,
                text.cloned().map(Blank::Text).or(place.is_folder.then_some(Blank::Folder)),
            )
        };
        for (path, text) in key(&policy.files) {
            all.push(blank(resolve(path, &policy.folder, policy)?, text));
        }
        for (path, text) in key(&policy.presets.files) {
            all.extend(self.preset([path]).pop().map(|place| blank(place, text)));
        }
        Ok(all)
    }
}

impl FileRules {
    pub fn of(args: &Args, policy: &Policy, placeholders: &mut Placeholders) -> Result<Self> {
        let (read, own, preset) = (Reader(policy), &policy.files, &policy.presets.files);
        let working = env::current_dir().context("cannot find the working folder")?;
        let protects_git = own.protect_git || preset.protect_git;

        let mut named =
            [read.own(&args.write, Path::new(""))?, read.own(&own.write, &policy.folder)?].concat();
        named.extend(
            read.preset(&preset.write)
                .into_iter()
                .filter(|place| place.is_folder || place.path.exists()),
        );
        let (mut writable, mut real) = writable_places(&named)?;
        let home = env::home_dir().and_then(|home| home.canonicalize().ok());
        if !preset.write.is_empty() && home.is_some_and(|home| home.starts_with(&working)) {
            warn("the working folder holds your home folder, so all of that is writable; start in a project's folder".into());
        }

        let stated =
            [read.own(&args.hide, Path::new(""))?, read.own(&own.hide, &policy.folder)?].concat();
        let needed: Vec<_> = real
            .iter()
            .cloned()
            .chain([working.clone()])
            .chain(env::temp_dir().canonicalize())
            .collect();
        let mut hidden = hidden_places(stated, &needed)?;
        hidden.extend(places::hidden(policy));
        let stores = read.preset(&preset.hide);
        let mut pinned: Vec<_> =
            named.iter().chain(&stores).map(|place| place.path.clone()).collect();
        pinned.retain(|path| path.exists());
        let workspace = Workspace {
            hidden: credential_stores(stores, &needed, &working),
            pinned,
            ..Workspace::default()
        };

        let is_hidden = |folder: &Path| {
            let mut all =
                hidden.iter().chain(&workspace.hidden).filter_map(|path| path.canonicalize().ok());
            all.any(|hidden| folder.starts_with(hidden))
        };
        if let Some(folder) =
            folder_for_commit(&working).filter(|folder| protects_git && !is_hidden(folder))
            && real.iter().any(|root| working.starts_with(root))
            && !real.iter().any(|root| folder.starts_with(root))
        {
            writable.push(folder.clone());
            real.push(folder);
        }

        let mut protection = Protection {
            writable: &real,
            hidden: &hidden,
            placeholders,
            workspace,
            seen: Default::default(),
        };

        let private = read.with_blanks(|files| {
            files.private.iter().map(|(path, text)| (path, text.as_ref())).collect()
        })?;
        for (path, blank) in private {
            protection.add_private(&path, blank.as_ref())?;
        }
        let protected = read.with_blanks(|files| {
            let blanks = files.blank.iter().map(|(path, text)| (path, Some(text)));
            files.protect.iter().map(|path| (path, None)).chain(blanks).collect()
        })?;
        for (path, blank) in protected {
            matching(path).iter().try_for_each(|path| protection.add(path, blank.as_ref()))?;
        }
        for Place { path, .. } in
            [read.own(&own.scratch, &policy.folder)?, read.preset(&preset.scratch)].concat()
        {
            protection.add_scratch(&path)?;
        }
        if protects_git {
            protection.add_git(&working)?;
        }
        let workspace = protection.workspace;
        Ok(Self { writable, hidden, workspace })
    }
}

/// Those that need a mount, and the real paths of all.
fn writable_places(named: &[Place]) -> Result<(Vec<PathBuf>, Vec<PathBuf>)> {
    let real = |Place { path, is_folder }: &Place| {
        let made = if *is_folder {
            DirBuilder::new().recursive(true).mode(0o700).create(path)
        } else {
            Ok(())
        };
        made.and_then(|()| path.canonicalize())
            .with_context(|| format!("cannot make {} writable", path.display()))
    };
    let real: Vec<_> = named.iter().map(real).collect::<Result<_>>()?;
    let is_writable = |path: &Path| real.iter().any(|root| path.starts_with(root));
    let mut writable = Vec::new();
    for (Place { path, .. }, target) in named.iter().zip(&real) {
        let is_planted = |link: &&PathBuf| is_writable(link) && link.is_symlink();
        if let Some(link) = steps_to(path)?.iter().find(is_planted) {
            bail!(
                "{} leads through the link {}, which the command could have made; name its target",
                path.display(),
                link.display()
            );
        }
        // A place below a writable one needs no rule of its own.
        if target.parent().is_some_and(is_writable) {
            continue;
        }
        writable.push(path.clone());
    }
    Ok((writable, real))
}

fn hidden_places(stated: Vec<Place>, needed: &[PathBuf]) -> Result<Vec<PathBuf>> {
    let mut hidden = Vec::new();
    for Place { path, .. } in stated {
        if path.metadata().is_err_and(|error| error.kind() == ErrorKind::NotFound) {
            warn(format!("{} does not exist, and is not hidden if it appears", path.display()));
            continue;
        }
        if let Ok(folder) = path.canonicalize()
            && let Some(inner) = needed.iter().find(|needed| needed.starts_with(&folder))
        {
            bail!(
                "cannot hide {}: the command needs {}, which lies in it",
                folder.display(),
                inner.display()
            );
        }
        hidden.push(path);
    }
    Ok(hidden)
}

/// What presets hide, apart from what the command needs, as an agent does its own folder.
fn credential_stores(listed: Vec<Place>, needed: &[PathBuf], working: &Path) -> Vec<PathBuf> {
    let mut hidden = Vec::new();
    for Place { path, .. } in
        listed.into_iter().filter(|place| place.path.try_exists().unwrap_or(true))
    {
        let real = path.canonicalize().unwrap_or(path.clone());
        if needed.contains(&real) {
            continue;
        }
        if let Some(inner) = needed.iter().find(|needed| needed.starts_with(&real)) {
            warn(format!(
                "{} is not hidden, since the command needs {}",
                path.display(),
                inner.display()
            ));
            continue;
        }
        let targets = links_in(&real).into_iter().filter_map(|link| link.canonicalize().ok());
        hidden.extend(
            targets.filter(|target| is_private_file(target) && !target.starts_with(working)),
        );
        hidden.push(real);
    }
    hidden
}

/// A link among credentials may lead to a program or a shared setting, which must stay.
fn is_private_file(path: &Path) -> bool {
    use std::os::unix::fs::MetadataExt;
    let is_own = |facts: &fs::Metadata| facts.uid() == rustix::process::geteuid().as_raw();
    path.metadata()
        .is_ok_and(|facts| facts.is_file() && is_own(&facts) && facts.mode() & 0o111 == 0)
}
