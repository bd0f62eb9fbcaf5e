//! Statements on their way to a transparency service: one file each, so that none is lost.

use std::fs::{self, DirBuilder};
use std::io::{self, BufRead, BufReader};
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};

use serde_json::{Value, json};
use tokio::sync::Notify;

use super::scitt::Statement;
use crate::jose::{Digest, Jws, PrivateKey};
use crate::policy::{Publish, Transparency};
use crate::store::state_dir::{SECRET, replace};
use crate::wire::commerce::oap;

const PENDING: &str = "outbox";
const LOGGED: &str = "logged";
const REFUSED: &str = "refused";

pub struct Outbox {
    folder: PathBuf,
    pub has_news: Notify,
}

impl Outbox {
    pub fn open(folder: &Path) -> io::Result<Arc<Self>> {
        for name in [PENDING, LOGGED, REFUSED] {
            DirBuilder::new().recursive(true).mode(0o700).create(folder.join(name))?;
        }
        Ok(Arc::new(Self { folder: folder.into(), has_news: Notify::new() }))
    }

    pub fn pending(&self) -> io::Result<Vec<PathBuf>> {
        let paths = fs::read_dir(self.folder.join(PENDING))?.flatten().map(|entry| entry.path());
        Ok(paths
            .filter(|path| path.extension().is_some_and(|extension| extension == "cose"))
            .collect())
    }

    /// `statement` now holds its receipt.
    pub fn keep(&self, pending: &Path, statement: &Statement) -> io::Result<()> {
        replace(&self.moved(pending, LOGGED), SECRET, &statement.to_bytes())?;
        fs::remove_file(pending)
    }

    pub fn set_aside(&self, pending: &Path) -> io::Result<()> {
        fs::rename(pending, self.moved(pending, REFUSED))
    }

    fn moved(&self, pending: &Path, to: &str) -> PathBuf {
        self.folder.join(to).join(pending.file_name().unwrap_or_default())
    }
}

/// Turns the audit log's receipts and OAP Agreements, and some of its checkpoints, into statements.
pub struct StatementSigner {
    outbox: Arc<Outbox>,
    key: PrivateKey,
    publish: Publish,
    checkpoint_every: Duration,
    /// The newest checkpoint that is not yet published, and when the next one may be.
    checkpoint: (Option<String>, Instant),
    unwritten: Vec<(String, Statement)>,
    pub(super) is_failing: bool,
}

impl StatementSigner {
    pub fn new(outbox: Arc<Outbox>, key: PrivateKey, policy: &Transparency) -> Self {
        Self {
            publish: policy.publish,
            checkpoint_every: policy
                .checkpoint_every
                .map_or(Duration::from_secs(60), |span| span.0),
            checkpoint: (None, Instant::now()),
            unwritten: Vec::new(),
            is_failing: false,
            outbox,
            key,
        }
    }

    /// Finds the receipts that an earlier run logged for publication but never got to the outbox.
    pub(super) fn catch_up(&mut self, log: &Path) -> io::Result<()> {
        for line in BufReader::new(fs::File::open(log)?).split(b'\n') {
            let line = line?;
            if line.ends_with(br#""publish":true}"#) {
                self.note(&serde_json::from_slice(&line).unwrap_or_default());
            }
        }
        Ok(())
    }

    pub(super) fn note(&mut self, line: &Value) {
        if line["type"] == "checkpoint" {
            self.checkpoint.0 = line["jws"].as_str().map(str::to_owned);
        } else if line["type"] == "session"
            && let Ok(signatures) = Jws::from_general(&line["receipt"])
        {
            let digest = signatures[0].digest();
            let (content_type, payload) = match self.publish {
                Publish::Hashes => {
                    ("application/json", json!({"v": "atn-gate-statement-1", "receipt": digest}))
                }
                Publish::Receipts => ("application/jose+json", line["receipt"].clone()),
            };
            self.add("receipt", digest, &digest.to_string(), content_type, payload.to_string());
        } else if line["type"] == "agreement" && line["api"] == "oap" {
            self.add_agreement(line);
        }
    }

    /// RFC 0002 §3.5. The line has been redacted already. Under §3.7, a regulated party's Agreement
    /// shows its hash alone.
    fn add_agreement(&mut self, line: &Value) {
        let (agreement, hash) = (&line["agreement"], &line["agreement"]["agreement_hash"]);
        let mut payload = json!({"v": "atn-gate-statement-1", "agreement_hash": hash});
        if self.publish == Publish::Receipts && !oap::is_regulated(agreement) {
            payload["agreement"] = agreement.clone();
            payload["redacted"] = line["redacted"].clone();
        }
        let hash = hash.as_str().unwrap_or_default();
        self.add("agreement", Digest::of(hash), hash, "application/json", payload.to_string());
    }

    fn add(
        &mut self,
        kind: &str,
        digest: Digest,
        subject: &str,
        content_type: &str,
        payload: String,
    ) {
        let name = format!("{kind}-{}.cose", digest.hex());
        // A session is logged again by each start of the gate that serves it.
        if ![PENDING, LOGGED, REFUSED]
            .iter()
            .any(|stage| self.outbox.folder.join(stage).join(&name).exists())
        {
            self.unwritten.push((name, Statement::sign(&self.key, subject, content_type, payload)));
        }
    }

    /// What cannot be written stays for the next call.
    pub(super) fn flush(&mut self, is_closing: bool) -> io::Result<()> {
        let (newest, due) = &mut self.checkpoint;
        if let Some(jws) = newest.take_if(|_| is_closing || Instant::now() >= *due) {
            *due = Instant::now() + self.checkpoint_every;
            self.add("checkpoint", Digest::of(&jws), "audit-log", "application/jose", jws);
        }
        while let Some((name, statement)) = self.unwritten.last() {
            replace(&self.outbox.folder.join(PENDING).join(name), SECRET, &statement.to_bytes())?;
            self.outbox.has_news.notify_one();
            self.unwritten.pop();
        }
        Ok(())
    }
}
