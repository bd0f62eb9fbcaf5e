//! The way by which the kernel reaches a file.

use std::collections::BTreeSet;
use std::path::{Component, Path, PathBuf};

use anyhow::{Result, ensure};

/// Every folder and link on the way to `path`, and its end, each by its real folder.
pub fn steps_to(path: &Path) -> Result<BTreeSet<PathBuf>> {
    let mut steps = BTreeSet::new();
    walk(&std::path::absolute(path)?, &mut steps, 0)?;
    Ok(steps)
}

/// Where `path` leads, whether or not anything is there.
pub fn real_path(path: &Path) -> Result<PathBuf> {
    walk(&std::path::absolute(path)?, &mut BTreeSet::new(), 0)
}

/// Notes each entry that the kernel passes to resolve `path`, and gives the real path.
fn walk(path: &Path, steps: &mut BTreeSet<PathBuf>, links: usize) -> Result<PathBuf> {
    ensure!(links <= 40, "{} has too many symbolic links", path.display());
    let mut real = PathBuf::from("/");
    for component in path.components() {
        match component {
            Component::ParentDir => drop(real.pop()),
            Component::Normal(name) => {
                let step = real.join(name);
                real = match step.read_link() {
                    Ok(target) => walk(&real.join(target), steps, links + 1)?,
                    Err(_) => step.clone(),
                };
                steps.insert(step);
            }
            _ => {}
        }
    }
    Ok(real)
}
