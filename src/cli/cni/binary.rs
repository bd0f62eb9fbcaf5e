//! Copies this program to the node, with the libraries that it runs on, which the node may lack.

use std::collections::BTreeSet;
use std::fs;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use anyhow::{Context, Result, ensure};

use super::chain::NAME;
use crate::cli::text::shell_word;
use crate::jose::Digest;
use crate::store::state_dir;

const EXECUTABLE: u32 = 0o755;

/// `on_node` is `folder` as the runtime sees it. A call of the plugin never meets half of a copy.
pub fn install(folder: &Path, on_node: &Path) -> Result<()> {
    let program = fs::read(std::env::current_exe()?)?;
    let copies = Path::new("atn-gate.d");
    let own = copies.join(&Digest::of(&program).hex()[..16]);
    let here = folder.join(&own);
    fs::create_dir_all(&here).with_context(|| format!("cannot write in {}", folder.display()))?;
    state_dir::replace(&here.join(NAME), EXECUTABLE, &program)?;
    let mut loader = None;
    for library in libraries()? {
        let name = library.file_name().unwrap_or_default().to_string_lossy().into_owned();
        state_dir::replace(&here.join(&name), EXECUTABLE, &fs::read(&library)?)?;
        loader = loader.or(name.starts_with("ld-").then_some(name));
    }

    // A plugin that cannot start would keep every pod of the node from its network.
    let words = command_line(&here, loader.as_deref());
    let trial = Command::new(&words[0])
        .args(&words[1..])
        .env("CNI_COMMAND", "VERSION")
        .stdin(Stdio::null())
        .output();
    ensure!(
        trial.is_ok_and(|trial| trial.status.success()),
        "the copy in {} does not start",
        here.display()
    );

    let words = command_line(&std::path::absolute(on_node)?.join(&own), loader.as_deref());
    let words: Vec<_> = words.iter().map(|word| shell_word(word)).collect();
    let launcher = format!("#!/bin/sh\nexec {}\n", words.join(" "));
    state_dir::replace(&folder.join(NAME), EXECUTABLE, launcher.as_bytes())?;
    for older in fs::read_dir(folder.join(copies))?.flatten().filter(|entry| entry.path() != here) {
        fs::remove_dir_all(older.path())?;
    }
    Ok(())
}

fn command_line(folder: &Path, loader: Option<&str>) -> Vec<String> {
    let at = |name: &str| folder.join(name).to_string_lossy().into_owned();
    let loading =
        loader.into_iter().flat_map(|loader| [at(loader), "--library-path".into(), at("")]);
    loading.chain([at(NAME), "cni".into(), "plugin".into()]).collect()
}

/// Those that this process has loaded.
fn libraries() -> Result<BTreeSet<PathBuf>> {
    let maps = fs::read_to_string("/proc/self/maps")?;
    let files = maps.lines().filter_map(|line| Some(PathBuf::from(&line[line.find('/')?..])));
    Ok(files
        .filter(|file| file.file_name().is_some_and(|name| name.to_string_lossy().contains(".so")))
        .collect())
}
