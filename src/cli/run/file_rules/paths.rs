//! From a path as it was written to the one that is meant.

use std::env;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};

use crate::confine::walk::list;
use crate::policy::Policy;

#[derive(Clone)]
pub struct Place {
    pub path: PathBuf,
    /// Whether it was written with a final `/`.
    pub is_folder: bool,
}

/// A relative path starts at `folder`.
pub fn resolve(written: &Path, folder: &Path, policy: &Policy) -> Result<Place> {
    let path = std::path::absolute(folder.join(expand(written, policy, 0)?))
        .with_context(|| format!("{written:?} is not a path"))?;
    let is_folder = written.as_os_str().as_encoded_bytes().ends_with(b"/");
    // With its final `/`, a link would be taken for its target.
    Ok(Place { path: path.components().collect(), is_folder })
}

fn expand(path: &Path, policy: &Policy, depth: usize) -> Result<PathBuf> {
    let mut parts = path.components();
    let first = parts.next().and_then(|part| part.as_os_str().to_str()).unwrap_or_default();
    let start = match first.strip_prefix('$') {
        _ if first == "~" => env::home_dir().context("~ needs HOME to be set")?,
        Some(name) => match env::var_os(name).filter(|value| !value.is_empty()) {
            Some(value) => value.into(),
            None => {
                let usual =
                    policy.files.folders.get(name).or(policy.presets.files.folders.get(name));
                let usual =
                    usual.filter(|_| depth < 8).with_context(|| format!("{first} is not set"))?;
                expand(usual, policy, depth + 1)?
            }
        },
        None => return Ok(path.into()),
    };
    Ok(start.join(parts))
}

/// The files that a last part such as `*.toml` stands for, or else the path itself.
pub fn matching(path: PathBuf) -> Vec<PathBuf> {
    let ending = path.file_name().and_then(|name| name.as_encoded_bytes().strip_prefix(b"*"));
    let (Some(ending), Some(folder)) = (ending, path.parent()) else { return vec![path] };
    let names = list(folder).unwrap_or_default().into_iter().map(|(name, _)| name);
    names
        .filter(|name| name.as_encoded_bytes().ends_with(ending))
        .map(|name| folder.join(name))
        .collect()
}
