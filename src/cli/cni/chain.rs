//! Adds the plugin to the node's network configuration, and takes it out again.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use serde_json::{Value, json};

use crate::store::state_dir;

pub const NAME: &str = "atn-gate";

/// The capability by which the runtime shows a plugin the pod's annotations.
pub const ANNOTATIONS: &str = "io.kubernetes.cri.pod-annotations";

/// In the order of their names. The runtime uses the first.
fn files(folder: &Path) -> Result<Vec<PathBuf>> {
    let entries =
        fs::read_dir(folder).with_context(|| format!("cannot read {}", folder.display()))?;
    let is_config = |path: &PathBuf| {
        path.extension()
            .is_some_and(|end| ["conf", "conflist", "json"].iter().any(|known| end == *known))
    };
    let mut files: Vec<_> = entries.flatten().map(|entry| entry.path()).filter(is_config).collect();
    files.sort();
    Ok(files)
}

fn read(file: &Path) -> Result<Value> {
    let read = || anyhow::Ok(serde_json::from_slice(&fs::read(file)?)?);
    read().with_context(|| format!("cannot read {}", file.display()))
}

/// With the permissions of `like`, since it may hold a credential.
fn write(file: &Path, config: &Value, like: &Path) -> Result<()> {
    let mode = fs::metadata(like)?.permissions().mode() & 0o777;
    state_dir::replace(file, mode, format!("{config:#}\n").as_bytes())
        .with_context(|| format!("cannot write {}", file.display()))
}

fn is_in(config: &Value) -> bool {
    config["plugins"]
        .as_array()
        .is_some_and(|plugins| plugins.iter().any(|plugin| plugin["type"] == NAME))
}

pub fn has_plugin(folder: &Path) -> Result<bool> {
    Ok(files(folder)?
        .first()
        .map(|file| read(file))
        .transpose()?
        .is_some_and(|config| is_in(&config)))
}

/// Gives the file, if it had to be changed.
pub fn add(folder: &Path, programs: &Path) -> Result<Option<PathBuf>> {
    let file =
        files(folder)?.into_iter().next().context("the node has no network configuration yet")?;
    let mut config = read(&file)?;
    if is_in(&config) {
        return Ok(None);
    }
    let version = config["cniVersion"].as_str().unwrap_or("0.1.0");
    ensure!(version >= "0.3", "{} is of CNI {version}, which has no chains", file.display());
    // Only a list can be added to, and only its file's name says that it is one.
    let list = file.with_extension("conflist");
    if list != file && config["type"].is_string() {
        config = json!({"cniVersion": version, "name": config["name"], "plugins": [config]});
    }
    let plugins = config
        .get_mut("plugins")
        .and_then(Value::as_array_mut)
        .filter(|plugins| !plugins.is_empty());
    let plugins = plugins.with_context(|| format!("{} names no plugin", file.display()))?;
    // If the runtime could not find ours, no pod of the node would get a network.
    let first = plugins[0]["type"].as_str().unwrap_or_default();
    ensure!(
        programs.join(first).is_file(),
        "the plugin {first} is not in --bin-dir, so that is not the runtime's folder"
    );
    plugins.push(json!({"type": NAME, "capabilities": {ANNOTATIONS: true}}));
    write(&list, &config, &file)?;
    if list != file {
        fs::remove_file(&file)?;
    }
    Ok(Some(list))
}

pub fn remove(folder: &Path) -> Result<()> {
    for file in files(folder)? {
        let Some(mut config) = read(&file).ok().filter(is_in) else { continue };
        if let Some(plugins) = config["plugins"].as_array_mut() {
            plugins.retain(|plugin| plugin["type"] != NAME);
        }
        write(&file, &config, &file)?;
    }
    Ok(())
}
