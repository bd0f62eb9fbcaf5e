//! The folder in which a gate keeps its keys and its state.

use std::fs::{self, DirBuilder};
use std::io::{self, Write};
use std::os::unix::fs::{DirBuilderExt, PermissionsExt};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use tempfile::NamedTempFile;

/// The layout of the folder. The files in it are JWK, PEM and `state.db`, which has its own.
const FORMAT_VERSION: &str = "1";

pub const SECRET: u32 = 0o600;
pub const PUBLIC: u32 = 0o644;

#[derive(Clone)]
pub struct StateDir(PathBuf);

impl StateDir {
    pub fn open(path: &Path) -> Result<Self> {
        // Others may pass through to the CA certificate, but not list or read the rest.
        (DirBuilder::new().recursive(true).mode(0o711).create(path))
            .with_context(|| format!("cannot create the state_dir {}", path.display()))?;
        let folder = Self(std::path::absolute(path)?);
        let version =
            folder.read_or_create("version", PUBLIC, || Ok(format!("{FORMAT_VERSION}\n")))?;
        ensure!(
            version.trim() == FORMAT_VERSION,
            "the state_dir {} has format version {:?}, and this atn-gate reads {FORMAT_VERSION}",
            path.display(),
            version.trim()
        );
        Ok(folder)
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.0.join(name)
    }

    /// Reads a file, making it first if it is missing. An existing one is never replaced.
    pub fn read_or_create(
        &self,
        name: &str,
        mode: u32,
        make: impl FnOnce() -> Result<String>,
    ) -> Result<String> {
        let path = self.path(name);
        if !path.try_exists()? {
            match create(&path, mode, make()?.as_bytes()) {
                // Another process was quicker, and its file is as good as ours.
                Err(error) if error.kind() == io::ErrorKind::AlreadyExists => {}
                outcome => outcome.with_context(|| format!("cannot write {}", path.display()))?,
            }
        }
        fs::read_to_string(&path).with_context(|| format!("cannot read {}", path.display()))
    }
}

/// A private temporary file on the same file system as `path`.
pub fn draft_beside(path: &Path) -> io::Result<NamedTempFile> {
    let folder = path.parent().filter(|folder| !folder.as_os_str().is_empty());
    NamedTempFile::new_in(folder.unwrap_or(Path::new(".")))
}

fn draft(path: &Path, mode: u32, content: &[u8]) -> io::Result<NamedTempFile> {
    let mut draft = draft_beside(path)?;
    draft.write_all(content)?;
    draft.as_file().set_permissions(fs::Permissions::from_mode(mode))?;
    draft.as_file().sync_all()?;
    Ok(draft)
}

/// Writes a new file, whole or not at all.
pub fn create(path: &Path, mode: u32, content: &[u8]) -> io::Result<()> {
    draft(path, mode, content)?.persist_noclobber(path)?;
    Ok(())
}

/// Replaces a file's content, whole or not at all.
pub fn replace(path: &Path, mode: u32, content: &[u8]) -> io::Result<()> {
    draft(path, mode, content)?.persist(path)?;
    Ok(())
}
