//! Empty files and folders that are there for a run only, since a guard needs something to cover.

use std::fs::{self, DirBuilder, File, OpenOptions, Permissions};
use std::io::{self, Write};
use std::os::unix::fs::{DirBuilderExt, MetadataExt, OpenOptionsExt, PermissionsExt};
use std::path::{Path, PathBuf};

/// The sticky bit. By it, the last run that uses a placeholder knows to remove it.
const MARK: u32 = 0o1000;

#[derive(Clone)]
pub enum Blank {
    Folder,
    Text(String),
}

/// Dropping it removes those that no other run holds.
#[derive(Default)]
pub struct Placeholders(Vec<(PathBuf, Blank, File)>);

impl Placeholders {
    /// Makes a placeholder if nothing is at `path`. Says whether what is there now is one.
    pub fn hold(&mut self, path: &Path, blank: &Blank) -> io::Result<bool> {
        loop {
            match make(path, blank) {
                Err(error) if error.kind() == io::ErrorKind::AlreadyExists => {}
                outcome => outcome?,
            }
            let is_marked = |facts: fs::Metadata| {
                facts.mode() & MARK != 0 && (facts.is_dir() || facts.is_file())
            };
            if !path.symlink_metadata().is_ok_and(is_marked) {
                return Ok(false);
            }
            let held = File::open(path)?;
            // A command could hold the lock for ever. It is then no run that is about to remove it.
            let _ = (0..100).find(|_| held.try_lock_shared().inspect_err(|_| pause()).is_ok());
            if held.metadata()?.nlink() > 0 {
                self.0.push((path.into(), blank.clone(), held));
                return Ok(is_blank(path, blank));
            }
        }
    }
}

fn pause() {
    std::thread::sleep(std::time::Duration::from_millis(1));
}

fn make(path: &Path, blank: &Blank) -> io::Result<()> {
    match blank {
        Blank::Folder => {
            path.parent().map_or(Ok(()), fs::create_dir_all)?;
            DirBuilder::new().mode(MARK | 0o777).create(path)
        }
        Blank::Text(text) => {
            let mut file =
                OpenOptions::new().write(true).create_new(true).mode(MARK | 0o644).open(path)?;
            file.write_all(text.as_bytes())
        }
    }
}

fn is_blank(path: &Path, blank: &Blank) -> bool {
    match blank {
        Blank::Folder => fs::read_dir(path).is_ok_and(|mut entries| entries.next().is_none()),
        Blank::Text(text) => {
            path.is_file() && fs::read(path).is_ok_and(|content| content == text.as_bytes())
        }
    }
}

impl Drop for Placeholders {
    fn drop(&mut self) {
        for (path, blank, held) in
            self.0.drain(..).rev().filter(|(.., held)| held.try_lock().is_ok())
        {
            let (Ok(facts), Ok(present)) = (held.metadata(), path.symlink_metadata()) else {
                continue;
            };
            let _ = match blank {
                // Its owner has put something in it, or another in its place.
                _ if facts.ino() != present.ino() || !is_blank(&path, &blank) => {
                    held.set_permissions(Permissions::from_mode(facts.mode() & !MARK))
                }
                Blank::Folder => fs::remove_dir(&path),
                Blank::Text(_) => fs::remove_file(&path),
            };
        }
    }
}
