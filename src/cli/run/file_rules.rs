//! What `--write`, `--hide` and the policy's `files` come to.

use std::env;
use std::io::ErrorKind;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail};

use super::{Args, places};
use crate::cli::printable;
use crate::confine::steps_to;
use crate::policy::Policy;

pub struct FileRules {
    pub writable: Vec<PathBuf>,
    pub hidden: Vec<PathBuf>,
}

impl FileRules {
    pub fn of(args: &Args, policy: &Policy) -> Result<Self> {
        let both = |flags: &[PathBuf], stated: &[PathBuf]| -> Result<Vec<_>> {
            let typed = flags.iter().map(|path| resolve(path, Path::new("")));
            typed.chain(stated.iter().map(|path| resolve(path, &policy.folder))).collect()
        };
        let named = both(&args.write, &policy.files.write)?;
        let real = |path: &PathBuf| {
            path.canonicalize().with_context(|| format!("cannot make {} writable", path.display()))
        };
        let real: Vec<_> = named.iter().map(real).collect::<Result<_>>()?;
        let is_writable = |path: &Path| real.iter().any(|root| path.starts_with(root));
        let mut writable = Vec::new();
        for (path, target) in named.iter().zip(&real) {
            // A place below a writable one needs no rule of its own.
            if target.parent().is_some_and(is_writable) {
                continue;
            }
            let is_planted = |link: &&PathBuf| is_writable(link) && link.is_symlink();
            if let Some(link) = steps_to(path)?.iter().find(is_planted) {
                bail!(
                    "{} leads through the link {}, which the command could have made; name its target",
                    path.display(),
                    link.display()
                );
            }
            writable.push(path.clone());
        }
        let mut hidden = both(&args.hide, &policy.files.hide)?;
        hidden.retain(|path| {
            let is_missing =
                path.metadata().is_err_and(|error| error.kind() == ErrorKind::NotFound);
            if is_missing {
                let path = printable(&path.to_string_lossy());
                eprintln!(
                    "atn-gate: warning: {path} does not exist, and is not hidden if it appears"
                );
            }
            !is_missing
        });
        for folder in hidden.iter().filter_map(|path| path.canonicalize().ok()) {
            let mut needed = real
                .iter()
                .cloned()
                .chain(env::current_dir())
                .chain(env::temp_dir().canonicalize());
            if let Some(path) = needed.find(|path| path.starts_with(&folder)) {
                bail!("cannot hide {}: the command needs {}", folder.display(), path.display());
            }
        }
        hidden.extend(places::hidden(policy));
        Ok(Self { writable, hidden })
    }
}

fn resolve(path: &Path, folder: &Path) -> Result<PathBuf> {
    let path = match path.strip_prefix("~") {
        Ok(rest) => env::home_dir().context("~ needs HOME to be set")?.join(rest),
        Err(_) => folder.join(path),
    };
    std::path::absolute(&path).with_context(|| format!("{path:?} is not a path"))
}
