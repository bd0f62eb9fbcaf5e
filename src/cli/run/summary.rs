//! The closing words of a run, gathered from the entries of its audit log.

use std::collections::VecDeque;
use std::fmt::Write;
use std::path::Path;

use indexmap::IndexMap;
use serde::Deserialize;
use serde_json::Value;

use super::child::Ending;
use super::flags::Args;
use crate::atn::url::Url;
use crate::atn::{Usd, clip};
use crate::cli::live::messages::{Event, View};
use crate::cli::scope_flags::flags_for;
use crate::cli::text::shell_word;
use crate::decide::{Amount, Notice, NoticeKind, Remedy};
use crate::net::Failure;

/// A command that tries many hosts must not fill the screen, or the gate's memory.
const MOST_GROUPS: usize = 20;

/// How many events `watch` gets.
const MOST_RECENT: usize = 60;

#[derive(Default)]
pub struct Summary {
    allowed: u64,
    refused: u64,
    /// Refusals that `egress.quiet` expects.
    quiet: u64,
    observed: u64,
    recent: VecDeque<Event>,
    spent: Amount,
    has_sessions: bool,
    failed: u64,
    /// How often, and what the first said.
    groups: IndexMap<Group, (u64, String)>,
    ungrouped: u64,
    /// Whether a connection found nothing listening on the cell's own loopback.
    has_knocked_in_vain: bool,
}

/// Lines that would say the same are one.
#[derive(PartialEq, Eq, Hash)]
struct Group {
    what: &'static str,
    place: String,
    code: String,
    /// The remedy, or else the reason without its figures.
    gist: String,
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct Entry {
    code: Option<String>,
    detail: String,
    method: Option<String>,
    url: Option<Url>,
    remedies: Vec<Remedy>,
    notices: Vec<Notice>,
}

impl Summary {
    pub fn add(&mut self, line: &Value) {
        let (kind, verdict) = (line["type"].as_str(), line["verdict"].as_str());
        self.add_event(line);
        let what = match (kind, verdict) {
            (_, Some("refuse")) if line["quiet"] == true => return self.quiet += 1,
            (Some("settlement"), _) => {
                let cost = Usd::deserialize(&line["cost_usd"]).unwrap_or_default();
                self.spent =
                    self.spent.plus(Amount::new(line["tokens"].as_u64().unwrap_or(0), cost));
                None
            }
            (Some("session" | "reject"), _) => return self.has_sessions = true,
            (Some("failure"), _) => {
                self.failed += 1;
                Some("no answer from")
            }
            (_, Some("allow")) => {
                self.allowed += 1;
                None
            }
            (_, Some("observe")) => {
                self.observed += 1;
                Some("would refuse")
            }
            (_, Some(verdict)) => {
                self.refused += 1;
                Some(if verdict == "refuse" { "refused" } else { "cut short" })
            }
            _ => return,
        };
        if what.is_none() && line.get("notices").is_none() {
            return;
        }
        let entry = Entry::deserialize(line).unwrap_or_default();
        if let Some(what) = what {
            let (gist, text) = entry.advice();
            let code = entry.code.clone().unwrap_or(Failure::UPSTREAM_CODE.into());
            self.count(Group { what, place: entry.place(), code, gist }, text);
        }
        for Notice { kind, detail } in &entry.notices {
            let gist = if *kind == NoticeKind::CapReached { String::new() } else { detail.clone() };
            self.count(
                Group { what: "note on", place: entry.place(), code: kind.to_string(), gist },
                detail.clone(),
            );
        }
    }

    fn add_event(&mut self, line: &Value) {
        let text = |name: &str| line[name].as_str().unwrap_or_default();
        let verdict = match (text("type"), text("verdict")) {
            ("settlement", _) => "spent",
            ("failure", _) => "failed",
            (_, "") => return,
            (_, "allow" | "observe") => "allowed",
            _ if line["quiet"] == true => "quiet",
            (_, "refuse") => "refused",
            _ => "cut",
        };
        let (call, note) = match verdict {
            "spent" => {
                let cost = Usd::deserialize(&line["cost_usd"]).unwrap_or_default();
                let tokens = line["tokens"]
                    .as_u64()
                    .map(|tokens| format!(" on {tokens} tokens of {}", text("model")));
                (format!("{cost}{}", tokens.unwrap_or_default()), None)
            }
            _ => {
                let has_cause = verdict != "quiet" && line.get("detail").is_some();
                let note =
                    has_cause.then(|| Entry::deserialize(line).unwrap_or_default().advice().1);
                (clip(format!("{} {}", text("method"), text("url"))), note.map(clip))
            }
        };
        match self.recent.front_mut() {
            Some(last) if last.verdict == verdict && last.call == call => last.times += 1,
            _ => {
                self.recent.truncate(MOST_RECENT - 1);
                self.recent.push_front(Event {
                    verdict: verdict.into(),
                    call,
                    note: note.unwrap_or_default(),
                    times: 1,
                });
            }
        }
    }

    pub fn view(&self) -> View {
        let Self { allowed, refused, spent, .. } = *self;
        let recent = self.recent.iter().cloned().collect();
        View {
            allowed,
            refused,
            tokens: spent.tokens,
            cost_usd: spent.cost,
            recent,
            ..View::default()
        }
    }

    /// When the screen is full, there is still room for a kind of cause that is not yet on it.
    fn count(&mut self, group: Group, text: String) {
        let is_new_kind = || {
            !self.groups.keys().any(|known| (known.what, &known.code) == (group.what, &group.code))
        };
        if self.groups.len() < MOST_GROUPS || self.groups.contains_key(&group) || is_new_kind() {
            self.groups.entry(group).or_insert((0, text)).0 += 1;
        } else {
            self.ungrouped += 1;
        }
    }

    /// Reads `/proc/net/snmp`: a row of names and a row of counts for each protocol.
    pub fn add_counters(&mut self, table: &str) {
        let mut rows =
            table.lines().filter(|row| row.starts_with("Tcp:")).map(str::split_whitespace);
        if let (Some(names), Some(counts)) = (rows.next(), rows.next()) {
            self.has_knocked_in_vain =
                names.zip(counts).any(|(name, count)| name == "AttemptFails" && count != "0");
        }
    }

    pub fn is_empty(&self) -> bool {
        self.allowed + self.refused + self.quiet + self.observed + self.failed == 0
            && !self.has_sessions
    }

    /// `answers` are the lines on what the owner allowed meanwhile.
    pub fn report(&self, args: &Args, log: &Path, ending: &Ending, answers: &str) -> String {
        let Self { allowed, refused, observed, spent, .. } = self;
        let mut text = format!("atn-gate: {allowed} allowed, {refused} refused");
        if *observed > 0 {
            let _ = write!(text, ", {observed} let through only to observe");
        }
        if self.failed > 0 {
            let _ = write!(text, ", {} failed to connect or broke off", self.failed);
        }
        let is_partial = self.groups.keys().any(|group| {
            matches!(
                group.code.parse(),
                Ok(NoticeKind::UnpricedEndpoint | NoticeKind::UnpricedModel)
            )
        });
        let beyond = if is_partial { ", and calls that were not metered" } else { "" };
        let _ = writeln!(text, "; {} tokens, {}{beyond}", spent.tokens, spent.cost);
        if let (Ending::OutOfTime, Some(most)) = (ending, args.max_duration) {
            let _ =
                writeln!(text, "  ended by --max-duration {}", humantime::format_duration(most.0));
        }
        for (Group { what, place, code, .. }, (count, remedy)) in &self.groups {
            let times = if *count > 1 { format!(", {count} times") } else { String::new() };
            let _ =
                writeln!(text, "  {what} {place} ({code}{times}): {}", remedy.replace('\n', " "));
        }
        if self.ungrouped > 0 {
            let _ = writeln!(text, "  and {} more, which the log has", self.ungrouped);
        }
        if self.quiet > 0 {
            let _ = writeln!(
                text,
                "  also refused, as calls that the command does not need (egress.quiet): {}",
                self.quiet
            );
        }
        text += answers;
        if self.has_knocked_in_vain && ending.code() != 0 {
            text += "  a connection to localhost failed: the command has its own localhost; to reach a server on yours, add --allow localhost:PORT\n";
        }
        if args.no_confine {
            text += "  not confined: a call that ignored the proxy variables was neither seen nor stopped\n";
        }
        let log = shell_word(&log.to_string_lossy());
        if *observed > 0 {
            let _ = writeln!(text, "  to draft a policy: atn-gate learn {log}");
        } else if !self.is_empty() {
            let _ = writeln!(text, "  log: {log}");
        }
        text
    }
}

impl Entry {
    fn place(&self) -> String {
        match (&self.url, self.method.as_deref()) {
            (Some(Url { origin, .. }), Some("CONNECT")) => {
                format!("{}:{}", origin.host, origin.port)
            }
            (Some(url), _) => url.origin.authority(),
            (None, _) => "a request".into(),
        }
    }

    /// What it has in common with others of its cause, and what to say of it.
    fn advice(&self) -> (String, String) {
        let Some(flags) = flags_for(&self.remedies) else {
            let path = self.url.as_ref().map(Url::to_string).unwrap_or_default();
            let gist = self
                .detail
                .replace(&path, "")
                .replace(|c: char| c.is_ascii_digit() || c == '.', "");
            return (gist, self.detail.clone());
        };
        // A flag that lists a destination speaks for itself.
        let is_plain =
            |remedy: &Remedy| matches!(remedy, Remedy::Allow { .. } | Remedy::Internal { .. });
        let cause = if self.remedies.iter().all(is_plain) {
            String::new()
        } else {
            format!("{}; ", self.detail)
        };
        (format!("{:?}", self.remedies), format!("{cause}to allow it, add {flags}"))
    }
}
