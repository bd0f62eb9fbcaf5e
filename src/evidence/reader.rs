//! Reads an audit log line by line, through its rotated parts.

use std::fs::File;
use std::io::{BufRead, BufReader};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, Result, ensure};

use super::file::segments;

pub struct LogLine {
    pub file: Arc<Path>,
    /// From 1 in each file.
    pub number: u64,
    /// Without its newline.
    pub text: Vec<u8>,
    /// A line without a newline is still being written, or its writer crashed.
    pub is_terminated: bool,
    pub is_in_last_file: bool,
}

pub struct LogReader {
    later_files: std::vec::IntoIter<PathBuf>,
    current: Option<(Arc<Path>, BufReader<File>)>,
    number: u64,
}

impl LogReader {
    pub fn open(log: &Path) -> Result<Self> {
        let files = segments(log).with_context(|| cannot_read(log))?;
        ensure!(!files.is_empty(), "there is no audit log at {}", log.display());
        Ok(Self { later_files: files.into_iter(), current: None, number: 0 })
    }

    pub fn next_line(&mut self) -> Result<Option<LogLine>> {
        let mut text = Vec::new();
        loop {
            if let Some((file, reader)) = &mut self.current
                && reader.read_until(b'\n', &mut text).with_context(|| cannot_read(file))? > 0
            {
                self.number += 1;
                return Ok(Some(LogLine {
                    file: file.clone(),
                    number: self.number,
                    is_terminated: text.pop_if(|byte| *byte == b'\n').is_some(),
                    text,
                    is_in_last_file: self.later_files.len() == 0,
                }));
            }
            let Some(path) = self.later_files.next() else { return Ok(None) };
            let reader = BufReader::new(File::open(&path).with_context(|| cannot_read(&path))?);
            (self.current, self.number) = (Some((path.into(), reader)), 0);
        }
    }
}

fn cannot_read(path: &Path) -> String {
    format!("cannot read {}", path.display())
}
