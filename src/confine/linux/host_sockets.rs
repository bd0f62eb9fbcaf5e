//! Finds the host's Unix sockets. Behind one may be a service that would act for the command.
//! Abstract ones need no finding: they belong to the host's network namespace.

use std::collections::BTreeSet;
use std::ffi::{OsStr, OsString};
use std::fs;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::FileTypeExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};

pub fn find() -> Result<Vec<OsString>> {
    let table = fs::read("/proc/net/unix").context("cannot list the host's sockets")?;
    let mut found: BTreeSet<_> =
        table.split(|&byte| byte == b'\n').filter_map(bound_path).collect();

    // A socket may have been bound under a temporary name, as ssh does for a shared connection.
    let folders: BTreeSet<_> = found
        .iter()
        .filter(|path| !path.exists())
        .filter_map(|path| Some(path.parent()?.to_owned()))
        .collect();
    found.extend(folders.iter().flat_map(|folder| within(folder, 0)));

    // The table lacks those that were bound in another network namespace or by a relative path.
    found.extend(std::env::vars_os().filter_map(|(_, value)| named_path(value.to_str()?)));
    let runtime = std::env::var_os("XDG_RUNTIME_DIR").map(PathBuf::from);
    for folder in [Path::new("/run"), Path::new("/var/run")].into_iter().chain(runtime.as_deref()) {
        found.extend(within(folder, 1));
    }
    let is_socket =
        |path: &PathBuf| path.metadata().is_ok_and(|metadata| metadata.file_type().is_socket());
    let real: BTreeSet<_> =
        found.into_iter().filter(is_socket).filter_map(|path| path.canonicalize().ok()).collect();
    Ok(real.into_iter().map(OsString::from).collect())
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

fn bound_path(row: &[u8]) -> Option<PathBuf> {
    let start = memchr::memmem::find(row, b" /")? + 1;
    Some(OsStr::from_bytes(&row[start..]).into())
}

/// Reads the likes of `SSH_AUTH_SOCK`, `DOCKER_HOST` and `DBUS_SESSION_BUS_ADDRESS`.
fn named_path(value: &str) -> Option<PathBuf> {
    let path = value.strip_prefix("unix://").or(value.strip_prefix("unix:path=")).unwrap_or(value);
    path.split([',', ';']).next().filter(|path| path.starts_with('/')).map(PathBuf::from)
}
