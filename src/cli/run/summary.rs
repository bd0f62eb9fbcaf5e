//! The closing words of a run, gathered from the entries of its audit log.

use std::fmt::Write;
use std::path::Path;

use indexmap::IndexMap;
use serde::Deserialize;
use serde_json::Value;

use super::Args;
use super::child::Ending;
use crate::atn::Usd;
use crate::atn::url::Url;
use crate::cli::shell_word;
use crate::decide::{Amount, Code};

/// A command that tries many hosts must not fill the screen, or the gate's memory.
const MOST_GROUPS: usize = 20;

#[derive(Default)]
pub struct Summary {
    allowed: u64,
    refused: u64,
    observed: u64,
    spent: Amount,
    has_sessions: bool,
    /// How often, and the first one's detail and remedy.
    groups: IndexMap<Group, (u64, String)>,
    ungrouped: u64,
    /// Whether a connection found nothing listening on the cell's own loopback.
    has_knocked_in_vain: bool,
}

#[derive(PartialEq, Eq, Hash)]
struct Group {
    what: &'static str,
    place: String,
    code: Code,
}

#[derive(Deserialize)]
struct Objection {
    code: Code,
    detail: String,
    method: Option<String>,
    url: Option<Url>,
}

impl Summary {
    pub fn add(&mut self, entry: &Value) {
        match (entry["type"].as_str(), entry["verdict"].as_str()) {
            (Some("settlement"), _) => {
                let cost = Usd::deserialize(&entry["cost_usd"]).unwrap_or_default();
                self.spent =
                    self.spent.plus(Amount::new(entry["tokens"].as_u64().unwrap_or(0), cost));
            }
            (Some("session" | "reject"), _) => self.has_sessions = true,
            (_, Some("allow")) => self.allowed += 1,
            (_, Some("observe")) => {
                self.observed += 1;
                self.group("would refuse", entry);
            }
            (_, Some(verdict)) => {
                self.refused += 1;
                self.group(if verdict == "refuse" { "refused" } else { "cut short" }, entry);
            }
            _ => {}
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

    fn group(&mut self, what: &'static str, entry: &Value) {
        let Ok(objection) = Objection::deserialize(entry) else { return };
        let key = Group { what, place: objection.place(), code: objection.code };
        if self.groups.len() < MOST_GROUPS || self.groups.contains_key(&key) {
            self.groups.entry(key).or_insert_with(|| (0, objection.remedy())).0 += 1;
        } else {
            self.ungrouped += 1;
        }
    }

    pub fn is_empty(&self) -> bool {
        self.allowed + self.refused + self.observed == 0 && !self.has_sessions
    }

    pub fn report(&self, args: &Args, log: &Path, ending: &Ending) -> String {
        let Self { allowed, refused, observed, spent, .. } = self;
        let mut text = format!("atn-gate: {allowed} allowed, {refused} refused");
        if *observed > 0 {
            let _ = write!(text, ", {observed} let through only to observe");
        }
        let _ = writeln!(text, "; {} tokens, {}", spent.tokens, spent.cost);
        if let (Ending::OutOfTime, Some(most)) = (ending, args.max_duration) {
            let _ =
                writeln!(text, "  ended by --max-duration {}", humantime::format_duration(most.0));
        }
        for (Group { what, place, code }, (count, remedy)) in &self.groups {
            let times = if *count > 1 { format!(", {count} times") } else { String::new() };
            let _ =
                writeln!(text, "  {what} {place} ({code}{times}): {}", remedy.replace('\n', " "));
        }
        if self.ungrouped > 0 {
            let _ = writeln!(text, "  and {} more, which the log has", self.ungrouped);
        }
        if self.has_knocked_in_vain && ending.code() != 0 {
            text += "  a connection to localhost failed: for a server on the host, add --allow localhost:PORT\n";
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

impl Objection {
    fn place(&self) -> String {
        match (&self.url, self.method.as_deref()) {
            (Some(Url { origin, .. }), Some("CONNECT")) => {
                format!("{}:{}", origin.host, origin.port)
            }
            (Some(url), _) => url.origin.authority(),
            (None, _) => "a request".into(),
        }
    }

    /// A refusal names the list that would allow the call, where one would. Each has a flag.
    fn remedy(&self) -> String {
        let Self { code, detail, .. } = self;
        let advises = |list| {
            detail.starts_with(list)
                || detail.rsplit_once("; ").is_some_and(|(_, advice)| advice.contains(list))
        };
        let is_raw = self.method.as_deref() == Some("CONNECT");
        let (flag, value) = match (code, &self.method, &self.url) {
            (Code::DestinationNotListed, ..)
                if is_raw && (advises("egress.internal") || advises("egress.allow")) =>
            {
                ("--internal", self.place())
            }
            (Code::DestinationNotListed | Code::PrivateAddress, ..) if advises("egress.allow") => {
                ("--allow", self.place())
            }
            (Code::Unmeterable, Some(method), Some(url)) if advises("egress.allow") => {
                ("--allow", format!("{method} {url}"))
            }
            // Budgets and rates name their flags themselves.
            _ => return detail.clone(),
        };
        format!("to allow it, add {flag} {}", shell_word(&value))
    }
}
