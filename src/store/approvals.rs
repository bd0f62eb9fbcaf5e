//! The questions that wait for a person, and the receipts that answer them.

use std::sync::Arc;

use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::Store;
use super::backend::{self, Overwrite};
use crate::atn::{SKEW, Time};
use crate::decide::{Code, Refusal};
use crate::jose::{Digest, json};
use crate::policy::Span;
use crate::wire::commerce::concordia::{Decision, Question, Receipt};

const INDEX: &str = "approvals";
const MOST_OPEN: usize = 512;
const MOST_OPEN_FOR_ONE: usize = 64;
/// So many are a trust entry's own, however many others are open.
const SURE_FOR_ENTRY: usize = 8;

#[derive(Clone, Serialize, Deserialize)]
pub struct Approval {
    #[serde(flatten)]
    pub question: Question,
    /// What would happen, in a line. It holds no query and no body.
    pub summary: String,
    /// The peer or the place on whose account it is asked.
    pub counterpart: String,
    /// The DID that would be bound, which cannot approve for itself.
    pub party: Option<String>,
    /// Who may approve besides the policy's `approvers`.
    pub issuer: Option<String>,
    pub asked_at: Time,
    pub expires_at: Time,
    pub receipt: Option<Value>,
}

impl Approval {
    /// The same request gets the same id, which is how a retry finds its answer.
    pub fn id(&self) -> String {
        let all = (self.question.digest(), &self.summary, &self.counterpart, &self.party);
        Digest::of(json::canonical(&all)).hex()[..16].into()
    }

    pub fn answer(&self) -> Option<Receipt> {
        Receipt::read(self.receipt.as_ref()?).ok()
    }
}

/// A question that has no answer yet.
#[derive(Serialize, Deserialize)]
struct Open {
    id: String,
    counterpart: String,
    /// Who called in with it, if anyone did.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    entry: Option<String>,
    until: Time,
}

fn key(id: &str) -> String {
    format!("approval {id}")
}

fn check_place(open: &[Open], approval: &Approval, entry: Option<&str>) -> Result<(), Refusal> {
    let is_alike = |other: &&Open| match entry {
        Some(_) => other.entry.as_deref() == entry,
        None => other.counterpart == approval.counterpart,
    };
    let (id, alike) = (approval.id(), open.iter().filter(is_alike).count());
    let has_place = (alike < MOST_OPEN_FOR_ONE && open.len() < MOST_OPEN)
        || (alike < SURE_FOR_ENTRY && entry.is_some())
        || open.iter().any(|other| other.id == id);
    let detail = "too many approvals are waiting; a person must settle some first";
    has_place.then_some(()).ok_or_else(|| Code::RateLimited.because(detail).retry_after(SKEW))
}

fn spent_key(receipt: &Receipt) -> String {
    format!("spent {}", receipt.signed.digest().hex())
}

impl Store {
    pub async fn approval(&self, id: &str) -> backend::Result<Option<Approval>> {
        self.load(&key(id)).await
    }

    async fn open_questions(&self) -> backend::Result<Vec<Open>> {
        let mut open: Vec<Open> = self.load(INDEX).await?.unwrap_or_default();
        open.retain(|other| Time::now() < other.until);
        Ok(open)
    }

    pub async fn pending_approvals(&self) -> backend::Result<Vec<Approval>> {
        let mut pending = Vec::new();
        for open in self.open_questions().await? {
            pending.extend(
                self.approval(&open.id).await?.filter(|approval| approval.receipt.is_none()),
            );
        }
        Ok(pending)
    }

    /// Says whether the question is new. It takes one of the places of `entry`, for a request that
    /// came in, and else one of its counterpart's.
    pub async fn ask(
        self: &Arc<Self>,
        approval: &Approval,
        entry: Option<&str>,
    ) -> Result<bool, Refusal> {
        // The lock is a write, which a refusal must not cost.
        check_place(&self.open_questions().await?, approval, entry)?;
        let (_lock, id) = (self.lock(INDEX).await?, approval.id());
        if self.approval(&id).await?.is_some() {
            return Ok(false);
        }
        let mut open = self.open_questions().await?;
        open.retain(|other| other.id != id);
        check_place(&open, approval, entry)?;
        let (counterpart, until) = (approval.counterpart.clone(), approval.expires_at);
        open.push(Open { id: id.clone(), counterpart, entry: entry.map(Into::into), until });
        self.save(INDEX, &open, Time::now() + Span::LONGEST).await?;
        self.save(&key(&id), approval, until).await?;
        Ok(true)
    }

    /// Files a receipt that has been verified. It stands until it is used or expires.
    pub async fn answer(
        self: &Arc<Self>,
        id: &str,
        receipt: &Receipt,
        signed: &Value,
    ) -> Result<(), Refusal> {
        let _lock = self.lock(INDEX).await?;
        let conflict = |why: &str| Code::ProtocolViolation.because(why);
        let mut approval =
            self.approval(id).await?.ok_or_else(|| conflict("it is no longer waiting"))?;
        if self.backend.get(&spent_key(receipt)).await?.is_some() {
            return Err(conflict("this receipt has been used before"));
        }
        if approval.answer().is_some_and(|receipt| receipt.decision == Decision::Deny) {
            return Err(conflict("it has been denied, which stands until the denial expires"));
        }
        approval.receipt = Some(signed.clone());
        self.save(&key(id), &approval, receipt.expires_at).await?;
        let mut open = self.open_questions().await?;
        open.retain(|other| other.id != id);
        Ok(self.save(INDEX, &open, Time::now() + Span::LONGEST).await?)
    }

    /// Uses a receipt up. Only the first caller is told `true`.
    pub async fn spend(&self, id: &str, receipt: &Receipt) -> backend::Result<bool> {
        let until = receipt.expires_at + SKEW;
        let is_first = self.backend.put(&spent_key(receipt), "", until, Overwrite::No).await?;
        self.backend.remove(&key(id)).await?;
        Ok(is_first)
    }
}
