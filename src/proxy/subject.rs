//! What is said about a request: in the log, and in the audit log.

use std::sync::Arc;

use serde_json::{Value, json};

use super::telemetry;
use super::visit::Failure;
use crate::decide::{Call, Clearance, Grant, Refusal};
use crate::evidence::Journal;
use crate::policy::Act;
use crate::wire::model::Api;
use crate::wire::rpc::Intent;
use crate::wire::rpc::Protocol;

#[derive(Clone)]
pub struct Subject {
    journal: Journal,
    pub is_inbound: bool,
    pub call: Option<Call>,
    /// A tunnel whose client had sent nothing when it was judged.
    pub is_silent: bool,
    /// The model API that its destination speaks, in whose shape errors are given.
    pub api: Option<Api>,
    pub protocol: Option<Protocol>,
    pub peer: Option<String>,
    pub session_id: Option<String>,
    /// What it does inside that session.
    pub acts: Vec<Act>,
    /// The capabilities that an outbound call was judged under.
    pub in_force: Vec<Arc<Grant>>,
}

macro_rules! decision {
    ($level:ident, $subject:expr, $($fields:tt)+) => {
        tracing::$level!(
            event = "decision",
            direction = $subject.direction(),
            method = $subject.call.as_ref().map(|call| call.method.as_str()),
            url = $subject.call.as_ref().map(|call| tracing::field::display(&call.url)),
            peer = $subject.peer,
            session_id = $subject.session_id,
            capability = $subject.acts.first().map(|act| &act.capability),
            $($fields)+
        )
    };
}

impl Subject {
    pub fn new(journal: &Journal, is_inbound: bool) -> Self {
        Self {
            journal: journal.clone(),
            is_inbound,
            call: None,
            is_silent: false,
            api: None,
            protocol: None,
            peer: None,
            session_id: None,
            acts: Vec::new(),
            in_force: Vec::new(),
        }
    }

    fn direction(&self) -> &'static str {
        if self.is_inbound { "inbound" } else { "outbound" }
    }

    pub fn log_allowed(&self, clearance: &Clearance) {
        let mut entry = match &clearance.waived {
            None => {
                decision!(info, self, verdict = "allow", rule = clearance.rule);
                telemetry::count_decision(self.direction(), "allow", None);
                self.entry("allow")
            }
            Some(refusal) => self.refusal_entry("observe", refusal),
        };
        entry["rule"] = clearance.rule.into();
        entry["to"] = json!(clearance.kind);
        entry["effect"] = json!(clearance.effect);
        entry["region"] = json!(clearance.region);
        entry["secret_added"] = json!(clearance.secret.map(|_| true));
        self.journal.record("decision", entry);
    }

    /// `verdict` says whether the refusal came before the reply or cut it short.
    pub fn log_refusal(&self, verdict: &'static str, refusal: &Refusal) {
        let entry = self.refusal_entry(verdict, refusal);
        self.journal.record("decision", entry);
    }

    pub fn log_failure(&self, verdict: &'static str, failure: &Failure) {
        let url = self.call.as_ref().map(|call| tracing::field::display(&call.url));
        match failure {
            Failure::Refused(refusal) => self.log_refusal(verdict, refusal),
            Failure::Upstream(detail) => tracing::warn!(event = "upstream_failed", url, detail),
            Failure::ClientGone => tracing::debug!(event = "client_gone", url),
        }
    }

    /// `charge` is an object that says what the call cost.
    pub fn record_settlement(&self, mut charge: Value) {
        charge["url"] = json!(self.call.as_ref().map(|call| call.url.to_string()));
        charge["in_force"] = self.in_force();
        self.journal.record("settlement", charge);
    }

    fn refusal_entry(&self, verdict: &'static str, refusal: &Refusal) -> Value {
        decision!(warn, self, verdict, code = refusal.code.as_str(), detail = refusal.detail);
        telemetry::count_decision(self.direction(), verdict, Some(refusal.code));
        let mut entry = self.entry(verdict);
        entry["code"] = json!(refusal.code);
        entry["detail"] = refusal.detail.as_str().into();
        self.journal.remember_refusal(&entry);
        entry
    }

    fn entry(&self, verdict: &'static str) -> Value {
        let call = self.call.as_ref();
        let rpc = call.and_then(|call| call.rpc.as_ref());
        let tools = rpc.iter().flat_map(|rpc| &rpc.intents).filter_map(|intent| match intent {
            Intent::CallTool(name) => Some(crate::atn::clip(name.clone())),
            _ => None,
        });
        json!({
            "verdict": verdict,
            "direction": self.direction(),
            "method": call.map(|call| call.method.as_str()),
            "url": call.map(|call| call.url.to_string()),
            "api": self.api.map(Api::as_str).or(rpc.map(|rpc| rpc.protocol.as_str())),
            "tools": listed(tools),
            "silent": self.is_silent.then_some(true),
            "peer": self.peer,
            "session_id": self.session_id,
            "acts": listed(self.acts.iter().map(Act::without_query)),
            "in_force": self.in_force(),
        })
    }

    fn in_force(&self) -> Value {
        let cite = |grant: &Arc<Grant>| json!({"session_id": grant.session_id, "capability": grant.capability.id});
        listed(self.in_force.iter().map(cite))
    }
}

/// A list, or `null` in place of an empty one.
fn listed<T: serde::Serialize>(items: impl Iterator<Item = T>) -> Value {
    let items: Vec<_> = items.collect();
    json!((!items.is_empty()).then_some(items))
}
