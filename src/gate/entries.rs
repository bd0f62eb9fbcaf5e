//! A request's entries in the audit log, and a decision's line in the ordinary log.
//!
//! A decision may wait in a queue, so it holds only what has been cut to a log's size.

use std::sync::Arc;
use std::time::SystemTime;

use http::Method;
use jiff::Timestamp;
use serde::ser::SerializeStruct;
use serde::{Serialize, Serializer};

use crate::atn::url::Url;
use crate::atn::{Effect, Region, Usd};
use crate::decide::{Code, Grant, Kind, Notice, Remedy};
use crate::evidence::stderr;
use crate::policy::Act;

/// An object from which an optional member is left out if it is not there.
macro_rules! entry {
    ($name:ident $(<$life:lifetime>)? { $($field:ident: $type:ty),*; $($optional:ident: $inner:ty),* $(,)? }) => {
        #[derive(Default, Serialize)]
        pub struct $name $(<$life>)? {
            $(pub $field: $type,)*
            $(#[serde(skip_serializing_if = "Option::is_none")] pub $optional: Option<$inner>,)*
        }
    };
}

entry!(Decision {
    verdict: &'static str, direction: &'static str;
    method: MethodName, overrides: Vec<MethodName>, url: Url, api: &'static str, tools: Vec<String>,
    silent: bool, peer: Arc<str>, session_id: Arc<str>, acts: Vec<Act>, in_force: Vec<Citation>,
    code: Code, detail: String, rule: String, to: Kind, effect: Effect, region: Region,
    secret_added: bool, remedies: Vec<Remedy>, quiet: bool, notices: Vec<Notice>,
});
entry!(Settlement<'a> {
    basis: &'a str, cost_usd: Usd;
    model: &'a str, tokens: u64, url: Url, in_force: Vec<Citation>, notices: Vec<Notice>,
});
entry!(FailedCall<'a> { method: &'a str, detail: &'a str; url: Url });

// What `Decision::log` gives for an allowed request, as JSON.
entry!(AllowedLine<'a> {
    timestamp: String, level: &'a str, event: &'a str, direction: &'a str;
    method: &'a MethodName, url: &'a Url, peer: &'a str, session_id: &'a str, capability: &'a str,
    verdict: &'a str, rule: &'a str,
});

pub struct MethodName(pub Method);

impl Serialize for MethodName {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_str(self.0.as_str())
    }
}

/// A capability that was in force, by its name and its session.
pub struct Citation(pub Arc<Grant>);

impl Serialize for Citation {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let mut citation = serializer.serialize_struct("Citation", 2)?;
        citation.serialize_field("session_id", &self.0.session_id)?;
        citation.serialize_field("capability", &self.0.capability.id)?;
        citation.end()
    }
}

impl Decision {
    fn capability(&self) -> Option<&str> {
        Some(&self.acts.as_ref()?.first()?.capability)
    }

    pub fn log(&self) {
        macro_rules! log {
            ($level:ident) => {
                tracing::$level!(
                    event = "decision",
                    direction = self.direction,
                    method = self.method.as_ref().map(|method| method.0.as_str()),
                    url = self.url.as_ref().map(tracing::field::display),
                    peer = self.peer.as_deref(),
                    session_id = self.session_id.as_deref(),
                    capability = self.capability(),
                    verdict = self.verdict,
                    rule = self.rule,
                    code = self.code.map(Code::as_str),
                    detail = self.detail,
                )
            };
        }
        if self.code.is_some() { log!(warn) } else { log!(info) }
    }

    /// Leaves an allowed request's line to the log's own thread, if it has one.
    pub fn log_later(self: &Arc<Self>) {
        if !stderr::is_batching() {
            return self.log();
        }
        let (decision, time) = (self.clone(), SystemTime::now());
        stderr::defer(move |batch| {
            let line = AllowedLine {
                timestamp: format!("{:.6}", Timestamp::try_from(time).unwrap_or(Timestamp::MAX)),
                level: "INFO",
                event: "decision",
                direction: decision.direction,
                method: decision.method.as_ref(),
                url: decision.url.as_ref(),
                peer: decision.peer.as_deref(),
                session_id: decision.session_id.as_deref(),
                capability: decision.capability(),
                verdict: Some(decision.verdict),
                rule: decision.rule.as_deref(),
            };
            serde_json::to_writer(&mut *batch, &line).expect("its keys are strings");
            batch.push(b'\n');
        });
    }
}
