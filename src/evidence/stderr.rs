//! The ordinary log's output. The lines of allowed requests are made and written on a thread of
//! their own, many at a time. Any other line is written at once, after those.

use std::io::{self, Write, stderr};
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use parking_lot::{Condvar, Mutex};

const BATCH_EVERY: Duration = Duration::from_millis(20);
/// With so many waiting, a request writes them itself. So a slow reader loses none.
const LARGEST_BATCH: usize = 1024;
/// A pipe keeps a write of this size whole, though another process writes to it too.
const PIPE_BUF: usize = 4096;

/// Adds one line to a batch.
type Line = Box<dyn FnOnce(&mut Vec<u8>) + Send>;

static IS_BATCHING: AtomicBool = AtomicBool::new(false);
static WAITING: Mutex<Vec<Line>> = Mutex::new(Vec::new());
static HAS_LINES: Condvar = Condvar::new();
/// Held from taking lines until they are written, which keeps them in order.
static BATCH: Mutex<Vec<u8>> = Mutex::new(Vec::new());

pub fn start_batching() -> io::Result<()> {
    std::thread::Builder::new().name("log".into()).spawn(|| {
        loop {
            HAS_LINES.wait_while(&mut WAITING.lock(), |waiting| waiting.is_empty());
            std::thread::sleep(BATCH_EVERY);
            flush();
        }
    })?;
    IS_BATCHING.store(true, Relaxed);
    Ok(())
}

/// Whether the log is JSON and takes lines through [`defer`].
pub fn is_batching() -> bool {
    IS_BATCHING.load(Relaxed)
}

pub fn defer(line: impl FnOnce(&mut Vec<u8>) + Send + 'static) {
    let mut waiting = WAITING.lock();
    waiting.push(Box::new(line));
    let count = waiting.len();
    drop(waiting);
    match count {
        1 => drop(HAS_LINES.notify_one()),
        LARGEST_BATCH.. => flush(),
        _ => {}
    }
}

/// Writes the lines that wait for their batch.
pub fn flush() {
    write_after_waiting(&[]);
}

fn write_after_waiting(last: &[u8]) {
    let mut batch = BATCH.lock();
    let waiting = std::mem::take(&mut *WAITING.lock());
    waiting.into_iter().for_each(|line| line(&mut batch));
    batch.extend_from_slice(last);
    let mut rest = &batch[..];
    while !rest.is_empty() {
        let newline = memchr::memrchr(b'\n', &rest[..rest.len().min(PIPE_BUF)]);
        let newline = newline.or_else(|| memchr::memchr(b'\n', rest));
        let (lines, later) = rest.split_at(newline.map_or(rest.len(), |end| end + 1));
        let _ = stderr().write_all(lines);
        rest = later;
    }
    batch.clear();
}

/// For the lines that do not wait.
pub struct AtOnce;

impl Write for AtOnce {
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        write_after_waiting(line);
        Ok(line.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
