//! Ends sessions before their time: for a changed policy, an operator, or a spent budget.

use std::sync::Arc;

use super::backend::Result;
use super::{Session, Store};
use crate::atn::Time;
use crate::atn::handshake::LONGEST_SESSION;
use crate::decide::Refusal;
use crate::policy::Policy;

/// The record of the sessions that operators have ended.
const DISMISSED: &str = "dismissed";

/// The terms of the policy that the stored sessions were last held to.
const SWEPT_UNDER: &str = "swept under";

impl Store {
    pub async fn end_sessions_void_under(&self, policy: &Policy) {
        let sessions: Vec<_> =
            self.live_sessions().filter(|session| !session.stands_under(policy)).collect();
        for session in sessions {
            self.end_session(&session, "policy_changed", "what it rested on has changed").await;
        }
        let sweep = async {
            if policy.agent.id.is_some() && self.load(SWEPT_UNDER).await? != Some(policy.terms) {
                self.erase_sessions_void_under(policy).await?;
                self.save(SWEPT_UNDER, &policy.terms, Time::now() + LONGEST_SESSION).await?;
            }
            Result::Ok(())
        };
        if let Err(error) = sweep.await {
            tracing::warn!(event = "store_error", detail = error.0);
        }
    }

    /// Ends a session on an operator's word, here and at every replica.
    pub async fn dismiss(self: &Arc<Self>, session: &Session) -> std::result::Result<(), Refusal> {
        self.dismiss_here(session).await;
        let _lock = self.lock(DISMISSED).await?;
        let mut dismissed: Vec<(String, Time)> = self.load(DISMISSED).await?.unwrap_or_default();
        dismissed.retain(|(_, until)| Time::now() < *until);
        dismissed.push((session.agreement.session_id.clone(), session.agreement.expires_at));
        Ok(self.save(DISMISSED, &dismissed, Time::now() + LONGEST_SESSION).await?)
    }

    async fn dismiss_here(&self, session: &Session) {
        const WHY: &str = "an operator has ended the session";
        let _ = session.revoked.set(WHY.into());
        session.is_dismissed.store(true, std::sync::atomic::Ordering::SeqCst);
        self.end_session(session, "operator", WHY).await;
    }

    pub(super) async fn end_sessions_ended_elsewhere(&self) -> Result<()> {
        if self.backend.is_shared() {
            let dismissed: Vec<(String, Time)> = self.load(DISMISSED).await?.unwrap_or_default();
            let is_dismissed = |session: &Arc<Session>| {
                dismissed.iter().any(|(id, _)| *id == session.agreement.session_id)
            };
            for session in self.live_sessions().filter(is_dismissed).collect::<Vec<_>>() {
                self.dismiss_here(&session).await;
            }
        }
        Ok(())
    }

    pub(super) async fn end_sessions_drawing_on(&self, account: &str) {
        let draws = |session: &Arc<Session>| session.budgets().any(|budget| budget.key == account);
        let sessions: Vec<_> = self.live_sessions().filter(draws).collect();
        for session in sessions {
            self.end_session(&session, "budget_exhausted", account).await;
        }
    }

    /// Requests do not wait for the shared store, so this is how they learn of a closed account.
    pub(super) async fn end_sessions_closed_elsewhere(&self) -> Result<()> {
        if !self.backend.is_shared() {
            return Ok(());
        }
        let mut accounts = std::collections::HashMap::new();
        for session in self.live_sessions() {
            accounts.extend(session.budgets().map(|budget| (budget.key.clone(), budget.clone())));
        }
        let budgets: Vec<_> = accounts.into_values().collect();
        for batch in budgets.chunks(256) {
            for (budget, balance) in batch.iter().zip(self.backend.balances(batch).await?) {
                if balance.closed {
                    self.end_sessions_drawing_on(&budget.key).await;
                }
            }
        }
        Ok(())
    }
}
