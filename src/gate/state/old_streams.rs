//! The open streams of MCP's old HTTP+SSE transport, by the endpoint that each has announced.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, AtomicUsize};

use bytes::Bytes;
use parking_lot::RwLock;
use tokio::sync::mpsc;

use crate::atn::url::{AgentId, Origin, Path, Url};

pub struct OldStream {
    /// The path of its GET, by which its messages are judged.
    pub path: Path,
    /// Where its messages are sent.
    pub endpoint: Url,
    /// The peer that opened it, if it is the agent's.
    pub owner: Option<AgentId>,
    /// Requests whose answer has yet to come on it.
    pub unanswered: AtomicUsize,
    /// The most bytes that one of its messages may have.
    pub largest: AtomicU64,
    /// Takes the gate's own answers, as events.
    pub events: mpsc::Sender<Bytes>,
}

/// Whether it is inbound, its origin, and its path as the most forgiving server reads it.
type Place = (bool, Origin, String);

fn place(is_inbound: bool, url: &Url) -> Place {
    (is_inbound, url.origin.clone(), url.path.loosely())
}

#[derive(Default)]
pub struct OldStreams(RwLock<HashMap<Place, Vec<Arc<OldStream>>>>);

impl OldStreams {
    pub fn is_empty(&self) -> bool {
        self.0.read().is_empty()
    }

    pub fn add(&self, stream: &Arc<OldStream>) {
        let place = place(stream.owner.is_some(), &stream.endpoint);
        self.0.write().entry(place).or_default().push(stream.clone());
    }

    pub fn remove(&self, stream: &Arc<OldStream>) {
        let (mut all, place) = (self.0.write(), place(stream.owner.is_some(), &stream.endpoint));
        if let Some(here) = all.get_mut(&place) {
            here.retain(|other| !Arc::ptr_eq(other, stream));
            if here.is_empty() {
                all.remove(&place);
            }
        }
    }

    /// The stream whose endpoint this is, or else one whose endpoint differs only in its query.
    pub fn at(&self, is_inbound: bool, url: &Url) -> Option<Arc<OldStream>> {
        let all = self.0.read();
        let here = all.get(&place(is_inbound, url))?;
        here.iter().find(|stream| stream.endpoint.query == url.query).or(here.first()).cloned()
    }
}
