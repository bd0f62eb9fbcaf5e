//! Takes entries from requests, and writes them in batches on a thread of its own.

use std::collections::VecDeque;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::mpsc::{Receiver, SyncSender, sync_channel};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use serde_json::{Value, json};

use super::StatementSigner;
use super::echo::Echo;
use super::file::LogFile;
use super::flood::Floods;
use super::line::{Fields, Head};
use super::retention;
use crate::atn::Time;
use crate::decide::{Code, Refusal};
use crate::jose::{Digest, PrivateKey};
use crate::policy::{Audit, Keep, OnFailure, Policy};

/// What a crash of the gate can lose, and what a crash of the machine can.
const BATCH_EVERY: Duration = Duration::from_millis(20);
const CHECKPOINT_EVERY: Duration = Duration::from_secs(1);

const COUNT_EVERY: Duration = Duration::from_secs(5);

const QUEUE: u64 = 16_384;
const RECENT_REFUSALS: usize = 50;

/// Sees every line as it is made.
pub type Observer = Box<dyn FnMut(&Value) + Send>;

struct Entry(Time, &'static str, Fields);

/// An entry whose fields the writer has yet to make.
type Queued = (Time, &'static str, Box<dyn FnOnce() -> Fields + Send>);

#[derive(Default)]
struct Health {
    is_failing: AtomicBool,
    is_unsynced: AtomicBool,
    is_closing: AtomicBool,
    queued: AtomicU64,
    lost: AtomicU64,
    floods: Floods,
    /// The latest refusals, newest first.
    refusals: Mutex<VecDeque<(Time, Fields)>>,
}

impl Health {
    fn is_behind(&self) -> bool {
        self.queued.load(Relaxed).cast_signed() > (QUEUE / 2).cast_signed()
    }
}

#[derive(Clone)]
pub struct Journal(Arc<(SyncSender<Queued>, Arc<Health>, OnFailure)>);

impl Journal {
    pub fn record(&self, kind: &'static str, fields: impl Into<Fields>) {
        let fields = fields.into();
        self.record_later(kind, || fields);
    }

    /// Leaves it to the writer's thread to make the fields.
    pub fn record_later(
        &self,
        kind: &'static str,
        fields: impl FnOnce() -> Fields + Send + 'static,
    ) {
        let (entries, health, _) = &*self.0;
        let is_queued = entries.try_send((Time::now(), kind, Box::new(fields))).is_ok();
        let counter = if is_queued { &health.queued } else { &health.lost };
        counter.fetch_add(1, Relaxed);
    }

    /// For what anyone can cause at will. It must not take the room that is kept for calls which
    /// went out.
    pub fn record_if_room(&self, kind: &'static str, fields: impl Into<Fields>) {
        match self.0.1.is_behind() {
            true => drop(self.0.1.lost.fetch_add(1, Relaxed)),
            false => self.record(kind, fields),
        }
    }

    /// Whether one more refusal of this caller is to be logged. If not, it is counted.
    pub fn lists_refusal_of(&self, caller: &str) -> bool {
        self.0.1.floods.lists(caller)
    }

    /// Keeps a refusal's entry at hand for the console.
    pub fn remember_refusal(&self, entry: Fields) {
        let mut refusals = self.0.1.refusals.lock();
        refusals.truncate(RECENT_REFUSALS - 1);
        refusals.push_front((Time::now(), entry));
    }

    pub fn recent_refusals(&self) -> Vec<Value> {
        let dated = |(time, entry): &(Time, Fields)| {
            let mut entry = entry.to_value();
            entry["time"] = json!(time);
            entry
        };
        self.0.1.refusals.lock().iter().map(dated).collect()
    }

    /// Refuses while a request could not be recorded. Half of the queue is kept for the
    /// requests that are already under way.
    pub fn check(&self) -> Result<(), Refusal> {
        let (_, health, on_failure) = &*self.0;
        if *on_failure == OnFailure::Refuse
            && (health.is_failing.load(Relaxed)
                || health.is_unsynced.load(Relaxed)
                || health.is_behind())
        {
            let detail =
                "the audit log cannot be written, and the gate lets nothing pass unrecorded";
            return Err(Code::StoreUnavailable.because(detail).retry_after(Duration::from_secs(1)));
        }
        Ok(())
    }
}

/// The thread that writes a journal.
pub struct Writer {
    pub path: PathBuf,
    health: Arc<Health>,
    thread: JoinHandle<()>,
}

impl Writer {
    pub fn start(
        folder: &Path,
        policy: &Policy,
        key: PrivateKey,
        observer: Option<Observer>,
        mut signers: Vec<StatementSigner>,
    ) -> anyhow::Result<(Journal, Self)> {
        let (file, head, torn) = LogFile::open(folder)?;
        let (health, (sender, entries)) = (Arc::<Health>::default(), sync_channel(QUEUE as usize));
        let path = file.path.clone();
        for signer in &mut signers {
            signer.catch_up(&path)?;
        }
        let mut writer = LineWriter {
            unwritten: Vec::new(),
            checkpointed: (head, Instant::now()),
            echo: (policy.audit.stdout == Some(true)).then(Echo::start),
            audit: policy.audit.clone(),
            counted: Instant::now(),
            health: health.clone(),
            file,
            head,
            key,
            observer,
            signers,
        };
        if !torn.is_empty() {
            let repair = json!({"dropped_bytes": torn.len(), "dropped_digest": Digest::of(&torn)});
            writer.add(Entry(Time::now(), "repair", repair.into()));
        }
        let extra_roots = (policy.tls.extra_roots.iter()).filter_map(|path| {
            Some(std::path::absolute(policy.folder.join(path)).ok()?.to_str()?.to_owned())
        });
        let start = json!({
            "version": env!("CARGO_PKG_VERSION"),
            "agent_id": policy.agent.id,
            "key": writer.key.public(),
            "mode": policy.mode,
            // What `learn` needs for a draft that reaches the same servers.
            "hosts": policy.hosts,
            "extra_roots": extra_roots.collect::<Vec<_>>(),
        });
        writer.add(Entry(Time::now(), "start", start.into()));
        // So that a log without any checkpoint is known to have been stripped.
        writer.checkpoint();
        // The first request must already know whether the log can be written.
        writer.flush();
        if !writer.signers.is_empty() {
            // That checkpoint is about to be published, and must then survive a power cut.
            writer.file.sync()?;
        }
        let thread =
            thread::Builder::new().name("audit".into()).spawn(move || writer.run(&entries))?;
        let journal = Journal(Arc::new((sender, health.clone(), policy.audit.on_failure)));
        Ok((journal, Self { path, health, thread }))
    }

    /// Writes what is left, and a last checkpoint.
    pub fn close(self) {
        self.health.is_closing.store(true, Relaxed);
        self.thread.thread().unpark();
        let _ = self.thread.join();
    }
}

struct LineWriter {
    file: LogFile,
    head: Head,
    /// Lines that are part of the chain, but not yet in the file.
    unwritten: Vec<u8>,
    checkpointed: (Head, Instant),
    key: PrivateKey,
    observer: Option<Observer>,
    /// One for each transparency service.
    signers: Vec<StatementSigner>,
    echo: Option<Echo>,
    audit: Audit,
    counted: Instant,
    health: Arc<Health>,
}

impl LineWriter {
    fn run(mut self, entries: &Receiver<Queued>) {
        loop {
            thread::park_timeout(BATCH_EVERY);
            let is_closing = self.health.is_closing.load(Relaxed);
            if self.flush() {
                self.write_batch(entries, is_closing);
            }
            self.notarise(is_closing);
            if is_closing {
                self.echo.into_iter().for_each(Echo::finish);
                return;
            }
        }
    }

    fn write_batch(&mut self, entries: &Receiver<Queued>, is_closing: bool) {
        for (time, kind, fields) in entries.try_iter().take(QUEUE as usize) {
            self.health.queued.fetch_sub(1, Relaxed);
            self.add(Entry(time, kind, fields()));
        }
        if let lost @ 1.. = self.health.lost.swap(0, Relaxed) {
            self.add(Entry(Time::now(), "gap", json!({"entries": lost}).into()));
        }
        let is_tick = is_closing || self.counted.elapsed() >= COUNT_EVERY;
        if is_tick {
            self.counted = Instant::now();
            for (caller, refusals) in self.health.floods.take_counts() {
                tracing::warn!(event = "refusals_counted", caller, refusals);
                self.add(Entry(
                    Time::now(),
                    "refusals",
                    json!({"caller": caller, "count": refusals}).into(),
                ));
            }
        }
        let (signed, at) = self.checkpointed;
        let is_unsynced = self.health.is_unsynced.load(Relaxed);
        // A second's lines could take a file far past its share of a small volume.
        let length = self.file.length + self.unwritten.len() as u64;
        let is_full = matches!(self.audit.keep, Some(Keep::Bytes(_)))
            && length > retention::rotation_size(&self.audit, Duration::ZERO);
        let is_due = (self.head != signed || is_unsynced)
            && (is_closing || is_full || at.elapsed() >= CHECKPOINT_EVERY);
        if is_due {
            self.checkpoint();
        }
        // Each rotated file thus ends in a checkpoint.
        let may_have_aged =
            is_tick && self.head == signed && matches!(self.audit.keep, Some(Keep::Time(_)));
        if self.flush() && (is_due || may_have_aged) {
            let synced = self.file.sync();
            self.health.is_unsynced.store(synced.is_err(), Relaxed);
            let size = retention::rotation_size(
                &self.audit,
                self.file.begun.elapsed().unwrap_or_default(),
            );
            let tidy =
                synced.and_then(|()| self.file.rotate(size, self.head)).and_then(|()| self.prune());
            if let Err(error) = tidy {
                tracing::error!(event = "audit_failed", detail = error.to_string());
            }
        }
    }

    /// Deletes files only once the log says so under a signature, which tells that from tampering.
    fn prune(&mut self) -> std::io::Result<()> {
        let Some(keep) = self.audit.keep else { return Ok(()) };
        let expired = retention::expired(&self.file.path, keep)?;
        let Some((through, _)) = expired.last() else { return Ok(()) };
        self.add(Entry(Time::now(), "pruned", json!({"through": through}).into()));
        self.checkpoint();
        if self.flush() {
            self.file.sync()?;
            expired.iter().try_for_each(|(_, path)| std::fs::remove_file(path))?;
        }
        Ok(())
    }

    /// Only what is in the log is published, or a crash could leave a checkpoint of lines it lacks.
    fn notarise(&mut self, is_closing: bool) {
        for signer in self.signers.iter_mut().filter(|_| self.unwritten.is_empty()) {
            let outcome = signer.flush(is_closing);
            if let (false, Err(error)) =
                (std::mem::replace(&mut signer.is_failing, outcome.is_err()), outcome)
            {
                tracing::error!(
                    event = "transparency_failed",
                    detail = format!("cannot write the outbox: {error}")
                );
            }
        }
    }

    fn checkpoint(&mut self) {
        let now = Time::now();
        self.add(Entry(
            now,
            "checkpoint",
            json!({"jws": self.head.checkpoint(&self.key, now)}).into(),
        ));
        self.checkpointed = (self.head, Instant::now());
    }

    fn add(&mut self, Entry(time, kind, mut fields): Entry) {
        let is_published = !self.signers.is_empty()
            && (kind == "session" || (kind == "agreement" && fields.to_value()["api"] == "oap"));
        if is_published {
            let mut marked = fields.to_value();
            marked["publish"] = true.into();
            fields = marked.into();
        }
        let line = self.head.append(&mut self.unwritten, time, kind, &fields);
        let is_notarised = is_published || (!self.signers.is_empty() && kind == "checkpoint");
        if !is_notarised && self.observer.is_none() {
            return;
        }
        let line = serde_json::from_slice(line).unwrap_or_default();
        for signer in &mut self.signers {
            signer.note(&line);
        }
        if let Some(observer) = &mut self.observer {
            observer(&line);
        }
    }

    /// Says whether every line has now been written.
    fn flush(&mut self) -> bool {
        if self.unwritten.is_empty() {
            return true;
        }
        let outcome = self.file.append(&self.unwritten);
        match (&outcome, self.health.is_failing.swap(outcome.is_err(), Relaxed)) {
            (Err(error), false) => {
                tracing::error!(event = "audit_failed", detail = error.to_string())
            }
            (Ok(()), true) => tracing::info!(event = "audit_resumed"),
            _ => {}
        }
        if outcome.is_ok() {
            self.echo.iter().for_each(|echo| echo.print(&self.unwritten));
            self.unwritten.clear();
        }
        outcome.is_ok()
    }
}
