//! Where `tracing` events go: to stderr, as JSON or for a person to read.

use std::io::{self, IsTerminal, Write, stderr};
use std::time::Duration;

use anyhow::Context;
use parking_lot::{Condvar, Mutex};
use tracing::subscriber::set_global_default;
use tracing::{Level, Metadata};
use tracing_subscriber::filter::{LevelFilter, Targets};
use tracing_subscriber::fmt::{self, MakeWriter};
use tracing_subscriber::layer::SubscriberExt;

#[derive(Clone, Copy, clap::ValueEnum)]
pub enum Format {
    Json,
    Text,
}

/// Only our own events and failed exports are logged: at their finer levels, libraries print raw headers.
pub fn init(format: Option<Format>, level: LevelFilter) -> anyhow::Result<()> {
    let is_terminal = stderr().is_terminal();
    let registry = tracing_subscriber::registry().with(
        Targets::new()
            .with_target("atn_gate", level)
            .with_target("opentelemetry_sdk", level.min(LevelFilter::WARN)),
    );
    let output = Output { batches: level == LevelFilter::INFO && !is_terminal };
    if output.batches {
        std::thread::Builder::new().name("log".into()).spawn(write_batches)?;
    }
    let layer = fmt::layer().with_writer(output).with_target(false).log_internal_errors(false);
    match format.unwrap_or(if is_terminal { Format::Text } else { Format::Json }) {
        Format::Json => set_global_default(registry.with(layer.json().flatten_event(true))),
        Format::Text => set_global_default(registry.with(layer.with_ansi(is_terminal))),
    }
    .context("cannot start logging")
}

/// How long, and up to how many bytes, the lines of allowed requests wait to be written together.
const BATCH_EVERY: Duration = Duration::from_millis(20);
const LARGEST_BATCH: usize = 64 << 10;
/// A pipe keeps a write of this size whole, though another process writes to it too.
const PIPE_BUF: usize = 4096;

static UNWRITTEN: Mutex<Vec<u8>> = Mutex::new(Vec::new());
static HAS_LINES: Condvar = Condvar::new();

/// Stderr, at one system call for many requests. Any other line is written at once, after those.
#[derive(Clone, Copy)]
struct Output {
    batches: bool,
}

impl MakeWriter<'_> for Output {
    type Writer = Self;

    fn make_writer(&self) -> Self {
        Self { batches: false }
    }

    fn make_writer_for(&self, event: &Metadata) -> Self {
        let is_allowed = *event.level() == Level::INFO && event.fields().field("verdict").is_some();
        Self { batches: self.batches && is_allowed }
    }
}

impl Write for Output {
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        let mut unwritten = UNWRITTEN.lock();
        let is_first = unwritten.is_empty();
        unwritten.extend_from_slice(line);
        if !self.batches || unwritten.len() >= LARGEST_BATCH {
            write_out(&mut unwritten);
        } else if is_first {
            HAS_LINES.notify_one();
        }
        Ok(line.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

fn write_out(unwritten: &mut Vec<u8>) {
    let mut rest = &unwritten[..];
    while !rest.is_empty() {
        let last_line = memchr::memrchr(b'\n', &rest[..rest.len().min(PIPE_BUF)]);
        let (lines, later) = rest.split_at(last_line.map_or(rest.len(), |end| end + 1));
        let _ = stderr().write_all(lines);
        rest = later;
    }
    unwritten.clear();
}

fn write_batches() {
    loop {
        HAS_LINES.wait_while(&mut UNWRITTEN.lock(), |unwritten| unwritten.is_empty());
        std::thread::sleep(BATCH_EVERY);
        flush();
    }
}

/// Writes the lines that wait for their batch.
pub fn flush() {
    write_out(&mut UNWRITTEN.lock());
}
