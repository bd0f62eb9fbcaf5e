//! Finds the host's Unix sockets. Behind one may be a service that would act for the command.
//! Abstract ones need no finding: they belong to the host's network namespace.

use std::collections::{BTreeMap, BTreeSet};
use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::{env, fs};

use anyhow::{Context, Result};

use super::mount_table::MountTable;
use crate::confine::walk::{QUICK, list, walk, without_bulk};

pub fn find() -> Result<Vec<OsString>> {
    let mut search =
        Search { own: MountTable::of("self")?, found: BTreeSet::new(), has_strays: false };
    let mut networks = processes_by_network();
    let own = networks.remove(&network_of("self").unwrap_or_default()).unwrap_or_default();
    let table = fs::read("/proc/net/unix").context("cannot list the host's sockets")?;
    search.add_table(&table, &own, None);
    for processes in networks.values() {
        let read = |process: &String| {
            Some((
                fs::read(format!("/proc/{process}/net/unix")).ok()?,
                MountTable::of(process).ok()?,
            ))
        };
        if let Some((table, mounts)) = processes.iter().find_map(read) {
            search.add_table(&table, processes, Some(&mounts));
        }
    }
    let Search { mut found, has_strays, .. } = search;

    // A socket may have been bound under a temporary name, as ssh does for a shared connection.
    let folders: BTreeSet<_> = found
        .iter()
        .filter(|path| !path.exists())
        .filter_map(|path| Some(path.parent()?.to_owned()))
        .collect();
    found.extend(folders.iter().flat_map(|folder| within(folder, 0)));

    found.extend(env::vars_os().filter_map(|(_, value)| named_path(value.to_str()?)));
    if has_strays {
        let usual = [env::current_dir().ok(), env::home_dir(), Some(env::temp_dir())];
        walk(&usual.into_iter().flatten().collect::<Vec<_>>(), QUICK, |folder| {
            let listing = list(folder).unwrap_or_default();
            let sockets = listing.iter().filter(|(_, kind)| kind.is_socket());
            found.extend(sockets.map(|(name, _)| folder.join(name)));
            without_bulk(listing)
        });
    }
    let runtime = env::var_os("XDG_RUNTIME_DIR").map(PathBuf::from);
    for folder in [Path::new("/run"), Path::new("/var/run")].into_iter().chain(runtime.as_deref()) {
        found.extend(within(folder, 1));
    }
    let real: BTreeSet<_> = found
        .into_iter()
        .filter(|path| is_socket(path))
        .filter_map(|path| path.canonicalize().ok())
        .collect();
    Ok(real.into_iter().map(OsString::from).collect())
}

struct Search {
    own: MountTable,
    found: BTreeSet<PathBuf>,
    /// Whether a socket was bound by a relative path, from a folder that is not known.
    has_strays: bool,
}

impl Search {
    /// `table` lists the sockets of one network, and `mounts` are its processes', if not our own.
    fn add_table(&mut self, table: &[u8], processes: &[String], mounts: Option<&MountTable>) {
        let bound: BTreeSet<_> =
            table.split(|&byte| byte == b'\n').skip(1).filter_map(bound_path).collect();
        // Such a path is relative to one of its process's descriptors.
        let is_relative = |path: &PathBuf| path.is_relative() || path.starts_with("/proc");
        let mut working = BTreeSet::new();
        if bound.iter().any(is_relative) {
            working.extend(
                processes
                    .iter()
                    .filter_map(|process| fs::read_link(format!("/proc/{process}/cwd")).ok()),
            );
        }
        let ours = |path: PathBuf| {
            let mut paths =
                mounts.map(|mounts| self.own.paths_to(mounts, &path)).unwrap_or_default();
            paths.push(path);
            paths
        };
        for path in bound {
            if is_relative(&path) {
                let guesses = working.iter().flat_map(|folder| ours(folder.join(&path)));
                let hits: Vec<_> = guesses.filter(|guess| is_socket(guess)).collect();
                self.has_strays |= hits.is_empty();
                self.found.extend(hits);
            } else {
                self.found.extend(ours(path));
            }
        }
    }
}

fn processes_by_network() -> BTreeMap<u64, Vec<String>> {
    let mut networks: BTreeMap<_, Vec<_>> = BTreeMap::new();
    for (name, _) in list(Path::new("/proc")).unwrap_or_default() {
        let process = name.to_str().filter(|name| name.starts_with(|c: char| c.is_ascii_digit()));
        if let Some((process, network)) =
            process.and_then(|process| Some((process, network_of(process)?)))
        {
            networks.entry(network).or_default().push(process.to_owned());
        }
    }
    networks
}

/// Unlike its namespace, this can be seen of any user's process.
fn network_of(process: &str) -> Option<u64> {
    Some(fs::metadata(format!("/proc/{process}/net/unix")).ok()?.ino())
}

fn is_socket(path: &Path) -> bool {
    path.metadata().is_ok_and(|metadata| metadata.file_type().is_socket())
}

/// The sockets in `folder`, and in its folders down to `depth`.
pub fn within(folder: &Path, depth: usize) -> Vec<PathBuf> {
    let mut found = Vec::new();
    for entry in fs::read_dir(folder).into_iter().flatten().flatten() {
        match entry.file_type() {
            Ok(kind) if kind.is_dir() && depth > 0 => {
                found.extend(within(&entry.path(), depth - 1))
            }
            // A socket that is mounted over a file is listed as that file.
            Ok(kind)
                if !kind.is_dir()
                    && entry.metadata().is_ok_and(|metadata| metadata.file_type().is_socket()) =>
            {
                found.push(entry.path())
            }
            _ => {}
        }
    }
    found
}

/// The path follows seven fields, and may hold spaces.
fn bound_path(row: &[u8]) -> Option<PathBuf> {
    let path = (0..7).try_fold(row, |rest, _| {
        let rest = rest.trim_ascii_start();
        Some(&rest[memchr::memchr(b' ', rest)? + 1..])
    })?;
    (!path.is_empty() && !path.starts_with(b"@")).then(|| OsStr::from_bytes(path).into())
}

/// Reads the likes of `SSH_AUTH_SOCK`, `DOCKER_HOST` and `DBUS_SESSION_BUS_ADDRESS`.
fn named_path(value: &str) -> Option<PathBuf> {
    let path = value.strip_prefix("unix://").or(value.strip_prefix("unix:path=")).unwrap_or(value);
    path.split([',', ';']).next().filter(|path| path.starts_with('/')).map(PathBuf::from)
}
