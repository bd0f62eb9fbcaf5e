//! DID documents: the policy's own copies, and those of `did:web`, fetched and cached.

use std::sync::Arc;
use std::time::Duration;

use serde_json::Value;

use super::cached::Cached;
use crate::atn::Time;
use crate::atn::url::Url;
use crate::cache::Cache;
use crate::jose::did::{self, Method, Purposes};
use crate::jose::json;
use crate::net::Fetcher;
use crate::policy::Policy;

/// How long a key that was taken out of a document can still be used.
const REUSE: Duration = Duration::from_secs(300);

pub struct Documents {
    policy: Arc<Policy>,
    fetcher: Arc<Fetcher>,
    fetched: Cache<(String, Purposes), Cached<Vec<Method>, String>>,
}

impl Documents {
    pub fn new(policy: Arc<Policy>, fetcher: Arc<Fetcher>) -> Arc<Self> {
        Arc::new(Self { policy, fetcher, fetched: Cache::new(4096) })
    }

    fn copy_of(&self, did: &str) -> Option<&Value> {
        self.policy.did_documents.iter().find(|document| document["id"] == did)
    }

    /// Where [`Self::methods`] would have to go for this DID.
    pub fn url_of(&self, did: &str) -> Option<Url> {
        did::web_url(did).filter(|_| self.copy_of(did).is_none())?.parse().ok()
    }

    pub async fn methods(&self, did: &str, purposes: Purposes) -> Result<Vec<Method>, String> {
        let Some(url) = self.url_of(did) else {
            return Ok(match self.copy_of(did) {
                Some(document) => did::methods(did, document, purposes)?,
                None => vec![Method { id: None, key: did::resolve(did)? }],
            });
        };
        let fetch = async {
            let read = async {
                let document = json::parse(&self.fetcher.get(&url).await?)?;
                Ok(did::methods(did, &document, purposes)?)
            };
            Cached::new(read.await, |_| Time::now() + REUSE)
        };
        let key = (did.to_owned(), purposes);
        self.fetched.get_or_make(&key, Cached::is_stale, Box::pin(fetch)).await.outcome
    }
}
