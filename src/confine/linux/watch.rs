//! Notices when a guarded file loses its guard. The kernel drops the mounts on a file that is
//! replaced from outside the cell, as an editor or a rotation of secrets may do.

use std::fs::File;
use std::io::{self, Read, Seek};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use rustix::event::{PollFd, PollFlags, poll};
use rustix::io::retry_on_intr;

pub struct Watch {
    table: File,
    guarded: Vec<PathBuf>,
}

impl Watch {
    /// Watches those of `paths` that are mounted over.
    pub fn new<'a>(paths: impl Iterator<Item = &'a PathBuf>) -> io::Result<Self> {
        let mut watch = Self { table: File::open("/proc/self/mounts")?, guarded: Vec::new() };
        let table = watch.read()?;
        watch.guarded = paths
            .filter_map(|path| path.canonicalize().ok())
            .filter(|path| lists(&table, path))
            .collect();
        Ok(watch)
    }

    /// Waits for a guard to fall, and gives its path.
    pub fn wait(mut self) -> io::Result<PathBuf> {
        loop {
            retry_on_intr(|| poll(&mut [PollFd::new(&self.table, PollFlags::PRI)], None))?;
            let table = self.read()?;
            if let Some(path) = self.guarded.iter().find(|path| !lists(&table, path)) {
                return Ok(path.clone());
            }
        }
    }

    fn read(&mut self) -> io::Result<Vec<u8>> {
        let mut table = Vec::new();
        self.table.rewind()?;
        self.table.read_to_end(&mut table)?;
        Ok(table)
    }
}

fn lists(table: &[u8], path: &Path) -> bool {
    let escape = |&byte: &u8| match byte {
        b' ' | b'\t' | b'\n' | b'\\' => format!("\\{byte:03o}").into_bytes(),
        _ => vec![byte],
    };
    let escaped: Vec<_> = path.as_os_str().as_bytes().iter().flat_map(escape).collect();
    table
        .split(|&byte| byte == b'\n')
        .any(|row| row.split(|&byte| byte == b' ').nth(1) == Some(&escaped))
}
