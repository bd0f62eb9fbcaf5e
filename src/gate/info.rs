//! What is known of a request so far, and its lines in the log and the audit log.

use std::sync::Arc;

use super::entries::{Citation, Decision, FailedCall, MethodName, Settlement};
use super::metrics;
use crate::atn::url::Url;
use crate::atn::{Usd, without_queries};
use crate::decide::{Call, Clearance, Grant, Notice, Refusal};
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
    pub peer: Option<Arc<str>>,
    pub session_id: Option<Arc<str>>,
    /// What it does inside that session.
    pub acts: Vec<Act>,
    /// The capabilities that an outbound call was judged under.
    pub in_force: Vec<Arc<Grant>>,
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

    /// Without its query, and cut to a log's size.
    fn url(&self) -> Option<Url> {
        let Url { origin, path, .. } = &self.call.as_ref()?.url;
        Some(origin.at(path.clipped().unwrap_or_else(|| path.clone())))
    }

    pub fn log_allowed(&self, clearance: &Clearance) {
        let decision = Arc::new(Decision {
            rule: Some(clearance.rule.into()),
            to: Some(clearance.kind),
            effect: clearance.effect,
            region: clearance.region.cloned(),
            secret_added: clearance.secret.map(|_| true),
            notices: listed(clearance.notices.iter().cloned()),
            ..match &clearance.waived {
                None => self.decision("allow"),
                Some(refusal) => self.objection("observe", refusal),
            }
        });
        if clearance.waived.is_none() {
            decision.log_later();
            metrics::count_allowed(self.is_inbound());
        }
        clearance.notices.iter().for_each(|notice| self.log_notice(notice));
        self.journal.record_later("decision", move || Fields::of(&decision));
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
        let entry = Fields::of(&self.objection(verdict, refusal));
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
                        FailedCall { method: call.method.as_str(), detail, url: self.url() };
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
        let notices = listed(notice.into_iter());
        let (url, (model, tokens)) = (self.url(), model.unzip());
        let entry =
            Settlement { model, basis, tokens, cost_usd, url, notices, in_force: self.in_force() };
        self.journal.record("settlement", Fields::of(&entry));
    }

    /// Logs and counts a refusal, and gives its entry.
    fn objection(&self, verdict: &'static str, refusal: &Refusal) -> Decision {
        let decision = Decision {
            code: Some(refusal.code),
            detail: Some(refusal.detail.clone()),
            remedies: listed(refusal.remedies.iter().cloned()),
            quiet: self.is_quiet.then_some(true),
            ..self.decision(verdict)
        };
        decision.log();
        metrics::count_objection(self.direction.as_str(), verdict, refusal.code);
        if !self.is_quiet {
            self.journal.remember_refusal(Fields::of(&decision));
        }
        decision
    }

    fn decision(&self, verdict: &'static str) -> Decision {
        let call = self.call.as_ref();
        let rpc = call.and_then(|call| call.rpc.as_ref());
        // Only what passed is checked against its receipt, and so needed in full.
        let most = if verdict == "refuse" { 8 } else { usize::MAX };
        let tools = rpc.iter().flat_map(|rpc| &rpc.intents).filter_map(|intent| match intent {
            Intent::CallTool(name) => Some(crate::atn::clip(name.clone())),
            _ => None,
        });
        Decision {
            verdict,
            direction: self.direction.as_str(),
            method: call.map(|call| MethodName(call.method.clone())),
            url: self.url(),
            overrides: listed(
                call.iter().flat_map(|call| &call.overrides).cloned().map(MethodName),
            ),
            api: self.api.map(Api::as_str).or(rpc.map(|rpc| rpc.protocol.as_str())),
            tools: listed(tools.take(most)),
            silent: self.is_silent.then_some(true),
            peer: self.peer.clone(),
            session_id: self.session_id.clone(),
            acts: listed(self.acts.iter().take(most).map(Act::for_log)),
            in_force: self.in_force(),
            ..Decision::default()
        }
    }

    fn in_force(&self) -> Option<Vec<Citation>> {
        listed(self.in_force.iter().cloned().map(Citation))
    }
}

/// A list, unless it is empty.
fn listed<T>(items: impl Iterator<Item = T>) -> Option<Vec<T>> {
    Some(items.collect::<Vec<_>>()).filter(|items| !items.is_empty())
}
