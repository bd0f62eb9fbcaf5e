//! Carries the outbox to a SCITT transparency service, by SCRAPI, away from every request's path.

use std::collections::HashMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use http::header::{LOCATION, RETRY_AFTER};
use tokio::task::block_in_place;
use tokio::time::sleep;

use crate::atn::url::Url;
use crate::evidence::Outbox;
use crate::evidence::scitt::Statement;
use crate::jose::{PublicKey, cose, did};
use crate::net::{Fetched, Fetcher};
use crate::policy::Transparency;

const FIRST_PAUSE: Duration = Duration::from_millis(500);
const LONGEST_PAUSE: Duration = Duration::from_secs(60);
const MOST_POLLS: usize = 60;
/// Each try registers the statement once more.
const MOST_BAD_RECEIPTS: u8 = 3;

pub struct Submitter {
    outbox: Arc<Outbox>,
    fetcher: Arc<Fetcher>,
    service: Url,
    pinned: Option<PublicKey>,
    published: Vec<PublicKey>,
    /// A round starts after this statement, so that one which always fails holds up no other.
    last_failed: PathBuf,
    /// What the service last asked for with `Retry-After`.
    asked_pause: Duration,
    bad_receipts: HashMap<PathBuf, u8>,
}

enum SubmitError {
    /// The service will take no statement just now.
    Service(String),
    /// It may still take the others.
    Statement(String),
    Final(String),
}

impl Submitter {
    pub fn new(policy: &Transparency, outbox: Arc<Outbox>, fetcher: Arc<Fetcher>) -> Self {
        let pinned = policy.key.as_deref().and_then(|key| did::resolve(key).ok());
        Self {
            outbox,
            fetcher,
            service: policy.url.clone(),
            pinned,
            published: Vec::new(),
            last_failed: PathBuf::new(),
            asked_pause: Duration::ZERO,
            bad_receipts: HashMap::new(),
        }
    }

    pub async fn run(mut self) {
        let mut pause = FIRST_PAUSE;
        loop {
            if let Err(detail) = self.round().await {
                tracing::warn!(event = "transparency_failed", detail);
                sleep(std::mem::take(&mut self.asked_pause).clamp(pause, LONGEST_PAUSE)).await;
                pause = (pause * 2).min(LONGEST_PAUSE);
            } else {
                pause = FIRST_PAUSE;
                self.outbox.has_news.notified().await;
            }
        }
    }

    async fn round(&mut self) -> Result<(), String> {
        let mut outcome = Ok(());
        let mut pending =
            block_in_place(|| self.outbox.pending()).map_err(|error| error.to_string())?;
        pending.sort_by(|a, b| (*a <= self.last_failed, a).cmp(&(*b <= self.last_failed, b)));
        for path in pending {
            match self.deliver(&path).await {
                Ok(()) => tracing::info!(
                    event = "transparency_logged",
                    file = path.file_name().and_then(|name| name.to_str())
                ),
                Err(SubmitError::Service(why)) => {
                    self.last_failed = path;
                    return Err(why);
                }
                Err(SubmitError::Statement(why)) => outcome = Err(why),
                Err(SubmitError::Final(detail)) => {
                    tracing::error!(
                        event = "transparency_refused",
                        file = path.file_name().and_then(|name| name.to_str()),
                        detail
                    );
                    self.outbox.set_aside(&path).map_err(|error| error.to_string())?;
                }
            }
        }
        outcome
    }

    async fn deliver(&mut self, path: &Path) -> Result<(), SubmitError> {
        let on_disk =
            |error: std::io::Error| SubmitError::Statement(format!("{}: {error}", path.display()));
        let mut statement =
            Statement::parse(&std::fs::read(path).map_err(on_disk)?).map_err(SubmitError::Final)?;
        let receipt = self.register(statement.to_bytes().into()).await?;
        let checked = self.check(&statement, &receipt).await?;
        let tries = self.bad_receipts.remove(path).unwrap_or(0) + 1;
        if let Err(why) =
            checked.map_err(|why| format!("the service's receipt is not valid: {why}"))
        {
            if tries >= MOST_BAD_RECEIPTS {
                return Err(SubmitError::Final(why));
            }
            self.bad_receipts.insert(path.to_owned(), tries);
            return Err(SubmitError::Service(why));
        }
        statement.attach(receipt.into());
        block_in_place(|| self.outbox.keep(path, &statement)).map_err(on_disk)
    }

    async fn register(&mut self, statement: Bytes) -> Result<Bytes, SubmitError> {
        let base = self.service.to_string();
        let mut url: Url = format!("{}/entries", base.trim_end_matches('/'))
            .parse()
            .map_err(SubmitError::Service)?;
        let mut body = Some(("application/cose", statement));
        for _ in 0..MOST_POLLS {
            let is_poll = body.is_none();
            let reply =
                self.fetcher.fetch(&url, body.take()).await.map_err(SubmitError::Service)?;
            let asked =
                reply.headers.get(RETRY_AFTER).and_then(|value| value.to_str().ok()?.parse().ok());
            self.asked_pause = Duration::from_secs(asked.unwrap_or(0));
            let answered = format!("{url} answered {}", reply.status);
            match (reply.status.as_u16(), is_poll) {
                (200 | 201, _) if !reply.body.is_empty() => return Ok(reply.body),
                (201 | 202 | 302 | 303, false) | (202 | 204 | 302 | 303, true) => {}
                (400, _) => return Err(SubmitError::Final(answered)),
                (404, true) | (413, false) => return Err(SubmitError::Statement(answered)),
                _ => return Err(SubmitError::Service(answered)),
            }
            url = self.next_url(&url, &reply).map_err(SubmitError::Service)?;
            let usual = if is_poll { FIRST_PAUSE } else { Duration::ZERO };
            sleep(std::mem::take(&mut self.asked_pause).clamp(usual, LONGEST_PAUSE)).await;
        }
        Err(SubmitError::Statement(format!("{url} is still pending")))
    }

    fn next_url(&self, current: &Url, reply: &Fetched) -> Result<Url, String> {
        let Some(location) = reply.headers.get(LOCATION) else { return Ok(current.clone()) };
        let next = url::Url::parse(&current.to_string())
            .and_then(|base| base.join(&String::from_utf8_lossy(location.as_bytes())));
        (next.ok().and_then(|next| next.as_str().parse::<Url>().ok()))
            .filter(|next| next.origin == self.service.origin)
            .ok_or_else(|| "the service's Location leads away from it".into())
    }

    /// The outer error is one in getting the keys.
    async fn check(
        &mut self,
        statement: &Statement,
        receipt: &[u8],
    ) -> Result<Result<(), String>, SubmitError> {
        let mut outcome = statement.check_receipt(
            receipt,
            self.pinned.as_ref().map_or(&self.published, std::slice::from_ref),
        );
        if outcome.is_err() && self.pinned.is_none() {
            let url = Url::join(self.service.origin.clone(), "/.well-known/scitt-keys")
                .map_err(SubmitError::Service)?;
            let keys = self.fetcher.get(&url).await.map_err(SubmitError::Service)?;
            self.published = cose::key_set(&keys)
                .map_err(|error| SubmitError::Service(format!("{url}: {error}")))?;
            outcome = statement.check_receipt(receipt, &self.published);
        }
        Ok(outcome.map_err(|why| why.to_string()))
    }
}
