//! What is known of a request so far, and its lines in the log and the audit log.

use std::borrow::Cow;
use std::sync::Arc;

use serde::Serialize;

use super::metrics;
use crate::atn::url::Url;
use crate::atn::{Effect, Region, Usd, without_queries};
use crate::decide::{Call, Clearance, Code, Grant, Kind, Notice, Refusal, Remedy};
use crate::evidence::line::Fields;
use crate::evidence::{Journal, STRANGERS};
use crate::net::Failure;
use crate::policy::Act;
use crate::wire::Protocol;
use crate::wire::model::Api;
use crate::wire::rpc::Intent;

vocabulary! {
    Direction {
        Outbound = "outbound",
        Inbound = "inbound",
    }
}

#[derive(Clone)]
pub struct RequestInfo {
    journal: Journal,
    pub direction: Direction,
    pub call: Option<Call>,
    /// A tunnel whose client had sent nothing when it was judged.
    pub is_silent: bool,
    /// Whether `egress.quiet` expects its refusal.
    pub is_quiet: bool,
    /// The model API that its destination speaks, in whose shape errors are given.
    pub api: Option<Api>,
    pub protocol: Option<Protocol>,
    /// The trust entry that let an inbound request's peer in.
    pub entry: Option<Arc<str>>,
    pub peer: Option<String>,
    pub session_id: Option<String>,
    /// What it does inside that session.
    pub acts: Vec<Act>,
    /// The capabilities that an outbound call was judged under.
    pub in_force: Vec<Arc<Grant>>,
}

macro_rules! decision {
    ($level:ident, $info:expr, $($fields:tt)+) => {
        tracing::$level!(
            event = "decision",
            direction = $info.direction.as_str(),
            method = $info.call.as_ref().map(|call| call.method.as_str()),
            url = $info.call.as_ref().map(|call| tracing::field::display(call.url.clipped())),
            peer = $info.peer,
            session_id = $info.session_id,
            capability = $info.acts.first().map(|act| &act.capability),
            $($fields)+
        )
    };
}

impl RequestInfo {
    pub fn new(journal: &Journal, direction: Direction) -> Self {
        Self {
            journal: journal.clone(),
            direction,
            call: None,
            is_silent: false,
            is_quiet: false,
            api: None,
            protocol: None,
            entry: None,
            peer: None,
            session_id: None,
            acts: Vec::new(),
            in_force: Vec::new(),
        }
    }

    pub fn is_inbound(&self) -> bool {
        self.direction == Direction::Inbound
    }

    /// Whose share an inbound request counts against.
    pub fn caller(&self) -> Option<&str> {
        self.is_inbound().then(|| self.entry.as_deref().unwrap_or(STRANGERS))
    }

    fn is_listed(&self) -> bool {
        self.caller().is_none_or(|caller| self.journal.lists_refusal_of(caller))
    }

    fn url(&self) -> Option<Cow<'_, Url>> {
        self.call.as_ref().map(|call| call.url.clipped())
    }

    pub fn log_allowed(&self, clearance: &Clearance) {
        let entry = match &clearance.waived {
            None => {
                decision!(info, self, verdict = "allow", rule = clearance.rule);
                metrics::count_allowed(self.is_inbound());
                self.entry("allow")
            }
            Some(refusal) => self.refusal_entry("observe", refusal),
        };
        clearance.notices.iter().for_each(|notice| self.log_notice(notice));
        let entry = Entry {
            rule: Some(clearance.rule),
            to: Some(clearance.kind),
            effect: clearance.effect,
            region: clearance.region,
            secret_added: clearance.secret.map(|_| true),
            notices: listed(clearance.notices.iter()),
            ..entry
        };
        self.journal.record("decision", Fields::of(&entry));
    }

    fn log_notice(&self, Notice { kind, detail }: &Notice) {
        let Some(url) = self.url() else { return };
        if kind.is_unmetered() {
            tracing::warn!(event = "unmetered", reason = kind.as_str(), %url, detail);
            metrics::count_unmetered(*kind, &url.origin, detail);
        } else {
            tracing::info!(event = "notice", reason = kind.as_str(), %url, detail);
        }
    }

    /// `verdict` says whether the refusal came before the reply or cut it short.
    pub fn log_refusal(&self, verdict: &'static str, refusal: &Refusal) {
        if verdict == "refuse" && !self.is_listed() {
            return metrics::count_objection(self.direction.as_str(), verdict, refusal.code);
        }
        let entry = Fields::of(&self.refusal_entry(verdict, refusal));
        match verdict {
            "refuse" => self.journal.record_if_room("decision", entry),
            _ => self.journal.record("decision", entry),
        }
    }

    pub fn log_failure(&self, verdict: &'static str, failure: &Failure) {
        let url = self.call.as_ref().map(|call| tracing::field::display(call.url.clipped()));
        match failure {
            Failure::Refused(refusal) => self.log_refusal(verdict, refusal),
            Failure::Upstream(_) if !self.is_listed() => {}
            Failure::Upstream(detail) => {
                let detail = &crate::atn::clip(without_queries(detail.clone()));
                tracing::warn!(event = "upstream_failed", url, detail);
                if let (Some(call), false) = (&self.call, self.is_inbound()) {
                    let entry =
                        FailureEntry { method: call.method.as_str(), detail, url: self.url() };
                    self.journal.record_if_room("failure", Fields::of(&entry));
                }
            }
            Failure::ClientGone => tracing::debug!(event = "client_gone", url),
        }
    }

    /// `basis` says how the cost was arrived at. A model's call also has its name and tokens.
    pub fn record_settlement(
        &self,
        basis: &str,
        cost_usd: Usd,
        model: Option<(&str, u64)>,
        notice: Option<Notice>,
    ) {
        notice.iter().for_each(|notice| self.log_notice(notice));
        let notices = listed(notice.iter());
        let (url, (model, tokens)) = (self.url(), model.unzip());
        let entry =
            Settlement { model, basis, tokens, cost_usd, url, notices, in_force: self.in_force() };
        self.journal.record("settlement", Fields::of(&entry));
    }

    fn refusal_entry<'a>(&'a self, verdict: &'static str, refusal: &'a Refusal) -> Entry<'a> {
        decision!(warn, self, verdict, code = refusal.code.as_str(), detail = refusal.detail);
        metrics::count_objection(self.direction.as_str(), verdict, refusal.code);
        let entry = Entry {
            code: Some(refusal.code),
            detail: Some(&refusal.detail),
            remedies: listed(refusal.remedies.iter()),
            quiet: self.is_quiet.then_some(true),
            ..self.entry(verdict)
        };
        if !self.is_quiet {
            self.journal.remember_refusal(Fields::of(&entry));
        }
        entry
    }

    fn entry(&self, verdict: &'static str) -> Entry<'_> {
        let call = self.call.as_ref();
        let rpc = call.and_then(|call| call.rpc.as_ref());
        // Only what passed is checked against its receipt, and so needed in full.
        let most = if verdict == "refuse" { 8 } else { usize::MAX };
        let tools = rpc.iter().flat_map(|rpc| &rpc.intents).filter_map(|intent| match intent {
            Intent::CallTool(name) => Some(crate::atn::clip(name.clone())),
            _ => None,
        });
        Entry {
            verdict,
            direction: self.direction.as_str(),
            method: call.map(|call| call.method.as_str()),
            url: self.url(),
            overrides: listed(
                call.iter().flat_map(|call| &call.overrides).map(|method| method.as_str()),
            ),
            api: self.api.map(Api::as_str).or(rpc.map(|rpc| rpc.protocol.as_str())),
            tools: listed(tools.take(most)),
            silent: self.is_silent.then_some(true),
            peer: self.peer.as_deref(),
            session_id: self.session_id.as_deref(),
            acts: listed(self.acts.iter().take(most).map(Act::for_log)),
            in_force: self.in_force(),
            ..Entry::default()
        }
    }

    fn in_force(&self) -> Option<Vec<Citation<'_>>> {
        listed(self.in_force.iter().map(|grant| Citation {
            session_id: &grant.session_id,
            capability: &grant.capability.id,
        }))
    }
}

/// A list, unless it is empty.
fn listed<T>(items: impl Iterator<Item = T>) -> Option<Vec<T>> {
    Some(items.collect::<Vec<_>>()).filter(|items| !items.is_empty())
}

/// An entry of the audit log, from which an optional member is left out if it is not there.
macro_rules! entry {
    ($name:ident { $($field:ident: $type:ty),*; $($optional:ident: $inner:ty),* $(,)? }) => {
        #[derive(Default, Serialize)]
        struct $name<'a> {
            $($field: $type,)*
            $(#[serde(skip_serializing_if = "Option::is_none")] $optional: Option<$inner>,)*
        }
    };
}

entry!(Entry {
    verdict: &'a str, direction: &'a str;
    method: &'a str, overrides: Vec<&'a str>, url: Cow<'a, Url>, api: &'a str, tools: Vec<String>, silent: bool, peer: &'a str,
    session_id: &'a str, acts: Vec<Act>, in_force: Vec<Citation<'a>>, code: Code, detail: &'a str,
    rule: &'a str, to: Kind, effect: Effect, region: &'a Region, secret_added: bool,
    remedies: Vec<&'a Remedy>, quiet: bool, notices: Vec<&'a Notice>,
});
entry!(Settlement {
    basis: &'a str, cost_usd: Usd;
    model: &'a str, tokens: u64, url: Cow<'a, Url>, in_force: Vec<Citation<'a>>, notices: Vec<&'a Notice>,
});
entry!(FailureEntry { method: &'a str, detail: &'a str; url: Cow<'a, Url> });
entry!(Citation { session_id: &'a str, capability: &'a str; });
