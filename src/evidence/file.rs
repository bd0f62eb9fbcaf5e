//! The audit log's files: opening, repairing, appending and rotating.

use std::fs::{self, File, OpenOptions};
use std::io::{self, Write};
use std::os::unix::fs::{FileExt, MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use anyhow::{Context, Result, anyhow, bail};

use super::line::Head;
use crate::store::state_dir::SECRET;

/// How many gates can keep their logs in one folder.
const MAX_LOGS: usize = 64;

/// A log's rotated files in their order, and then the file itself if it is there.
pub fn segments(path: &Path) -> io::Result<Vec<PathBuf>> {
    let rotated = rotated(path)?.into_iter().map(|(_, path)| path);
    Ok(rotated.chain(path.exists().then(|| path.to_owned())).collect())
}

/// In their order, each with the `seq` of its last line.
pub fn rotated(path: &Path) -> io::Result<Vec<(u64, PathBuf)>> {
    let stem = path.file_stem().unwrap_or_default().to_string_lossy();
    let is_segment = |name: &str| {
        let number = name.strip_prefix(&*stem)?.strip_prefix('.')?.strip_suffix(".jsonl")?;
        number.parse::<u64>().ok()
    };
    let mut found = Vec::new();
    for entry in fs::read_dir(std::path::absolute(path)?.parent().unwrap_or(path))? {
        let entry = entry?;
        found.extend(
            is_segment(&entry.file_name().to_string_lossy()).map(|number| (number, entry.path())),
        );
    }
    found.sort();
    Ok(found)
}

pub struct LogFile {
    pub path: PathBuf,
    file: File,
    /// How much of it is whole lines.
    pub length: u64,
    pub begun: SystemTime,
    _lock: File,
}

impl LogFile {
    /// Opens `audit.jsonl`, or `audit-2.jsonl` and so on if other gates have those. Returns the
    /// chain's head, and the start of a line that a crash cut short.
    pub fn open(folder: &Path) -> Result<(Self, Head, Vec<u8>)> {
        for number in 1..=MAX_LOGS {
            let stem = if number == 1 { "audit".into() } else { format!("audit-{number}") };
            let lock = File::create(folder.join(format!("{stem}.lock")))?;
            if lock.try_lock().is_ok() {
                let path = folder.join(format!("{stem}.jsonl"));
                let context = format!("cannot continue the audit log {}", path.display());
                return Self::resume(path, lock).context(context);
            }
        }
        bail!("{MAX_LOGS} gates already keep their audit logs in {}", folder.display())
    }

    fn resume(path: PathBuf, lock: File) -> Result<(Self, Head, Vec<u8>)> {
        let file = open(&path)?;
        let (mut last, torn) = last_line(&file)?;
        if let (None, [.., rotated, _]) = (&last, &segments(&path)?[..]) {
            last = last_line(&File::open(rotated)?)?.0;
        }
        let head = last.as_deref().map_or(Ok(Head::default()), Head::after);
        let head = head
            .map_err(|why| anyhow!("its last line is not usable ({why}); it is left untouched"))?;
        let length = file.metadata()?.len() - torn.len() as u64;
        let begun = file.metadata()?.created().or(file.metadata()?.modified())?;
        Ok((Self { path, file, length, begun, _lock: lock }, head, torn))
    }

    /// Whatever an earlier attempt or a crash left of a line is cut off first.
    pub fn append(&mut self, lines: &[u8]) -> io::Result<()> {
        // Lines in a deleted file would reach nobody. The chain shows that the rest is missing.
        if self.file.metadata()?.nlink() == 0 {
            self.file = open(&self.path)?;
            self.length = self.file.metadata()?.len();
        }
        if self.file.metadata()?.len() > self.length {
            self.file.set_len(self.length)?;
        }
        self.file.write_all(lines)?;
        self.length += lines.len() as u64;
        Ok(())
    }

    pub fn sync(&self) -> io::Result<()> {
        self.file.sync_data()
    }

    /// Starts a new file if this one is over `limit`. The old one is named after its last line.
    pub fn rotate(&mut self, limit: u64, head: Head) -> io::Result<()> {
        if self.length > limit {
            let rotated = self.path.with_extension(format!("{:012}.jsonl", head.seq));
            fs::rename(&self.path, &rotated)?;
            self.file = open(&self.path).inspect_err(|_| drop(fs::rename(&rotated, &self.path)))?;
            (self.length, self.begun) = (0, SystemTime::now());
        }
        Ok(())
    }
}

fn open(path: &Path) -> io::Result<File> {
    OpenOptions::new().read(true).append(true).create(true).mode(SECRET).open(path)
}

/// The last whole line, and what follows it.
fn last_line(file: &File) -> io::Result<(Option<Vec<u8>>, Vec<u8>)> {
    let length = file.metadata()?.len();
    let mut window = 64 << 10;
    loop {
        let mut tail = vec![0; length.min(window) as usize];
        let start = length - tail.len() as u64;
        file.read_exact_at(&mut tail, start)?;
        let mut pieces = tail.rsplitn(3, |&byte| byte == b'\n').map(<[u8]>::to_vec);
        let (torn, last) = (pieces.next().unwrap_or_default(), pieces.next());
        if pieces.next().is_some() || start == 0 {
            return Ok((last, torn));
        }
        window *= 4;
    }
}
