//! Checks an audit log, line by line: its chain, its signatures, and each call against its receipt.

use std::collections::HashMap;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::line::{CHECKPOINT_VERSION, Envelope, Head};
use super::receipt::Receipted;
use crate::atn::url::{Url, parse_method};
use crate::atn::{Effect, Region, Time};
use crate::decide::{Call, Grant, Kind, Scope, check_act, check_window};
use crate::jose::{Digest, Jws, PublicKey, json};
use crate::policy::{Act, Policy};

/// A call is logged when it leaves, which may be after a queue, and the peer's clock set its expiry.
const SLACK: Duration = Duration::from_secs(120);

pub struct Finding {
    pub why: String,
    /// The fault shows in this line, but lies in the one before.
    pub blames_previous: bool,
}

impl<T: Into<String>> From<T> for Finding {
    fn from(why: T) -> Self {
        Self { why: why.into(), blames_previous: false }
    }
}

#[derive(Default, Serialize)]
pub struct Tally {
    pub lines: u64,
    pub sessions: u64,
    /// Calls that were compared with a receipt.
    pub calls: u64,
    /// Calls whose receipt is in a part of the log that is missing.
    pub unchecked_calls: u64,
    /// Lines that the run which wrote them did not sign with a trusted key. A later run's
    /// checkpoint does not count: it signs whatever it found.
    pub unsigned_lines: u64,
    /// Entries that the gate recorded as lost.
    pub lost_entries: u64,
    /// Lines at the start that the gate deleted, under `audit.keep`.
    pub pruned_lines: u64,
    pub last_checkpoint: Option<String>,
}

pub struct Auditor<'a> {
    trusted: &'a [PublicKey],
    is_partial: bool,
    /// How far the log says that it was pruned: since the last trusted checkpoint, and before it.
    pruned: (u64, u64),
    /// What checkpoints kept elsewhere say of this log: a `seq`, and the digest of that line.
    expected: Vec<(u64, Digest)>,
    /// Lets all pass, so that only receipts judge.
    open_policy: Policy,
    head: Head,
    /// The key of the gate that wrote the lines since the last start.
    key: Option<PublicKey>,
    sessions: HashMap<String, Receipted>,
    /// Lines since the last trusted checkpoint or the last start.
    pending: u64,
    tally: Tally,
}

#[derive(Deserialize)]
struct Decision {
    time: Time,
    direction: String,
    method: String,
    url: Url,
    to: Kind,
    session_id: Option<String>,
    effect: Option<Effect>,
    region: Option<Region>,
    #[serde(default)]
    acts: Vec<Act>,
    #[serde(default)]
    in_force: Vec<Citation>,
}

#[derive(Deserialize)]
struct Citation {
    session_id: String,
    capability: String,
}

/// The line that a checkpoint vouches for, and when it did.
pub fn read_checkpoint(jws: &Jws) -> Result<(u64, Digest, Time), String> {
    let claims = jws.claims()?;
    if claims["v"] != CHECKPOINT_VERSION {
        return Err("it is not a checkpoint".into());
    }
    Ok((
        json::member(&claims, "seq")?,
        json::member(&claims, "head")?,
        json::member(&claims, "time")?,
    ))
}

impl<'a> Auditor<'a> {
    pub fn new(trusted: &'a [PublicKey], expected: Vec<(u64, Digest)>, is_partial: bool) -> Self {
        let open_policy =
            Policy::parse("{version: 1, egress: {external_calls: free}}", Path::new(""), &|_| {
                Ok(Vec::new())
            });
        Self {
            open_policy: open_policy.expect("a valid policy"),
            head: Head::default(),
            key: None,
            sessions: HashMap::new(),
            pending: 0,
            pruned: (0, 0),
            tally: Tally::default(),
            trusted,
            is_partial,
            expected,
        }
    }

    pub fn check(&mut self, text: &[u8]) -> Result<(), Finding> {
        let line = json::parse(text).map_err(|error| format!("it is no audit entry: {error}"))?;
        let envelope: Envelope = json::read(&line)?;
        let before = std::mem::replace(&mut self.head, Head::after(text)?);
        let is_entry_point = self.tally.lines == 0 && (self.is_partial || envelope.seq > 1);
        if is_entry_point && !self.is_partial {
            self.tally.pruned_lines = envelope.seq - 1;
        }
        if !is_entry_point && envelope.seq != before.seq + 1 {
            return Err(format!(
                "its seq is {}, where {} is due: lines are missing or out of order",
                envelope.seq,
                before.seq + 1
            )
            .into());
        }
        if !is_entry_point && envelope.prev != before.digest {
            let why =
                "it does not have the digest that the next line names: one of the two was changed"
                    .into();
            return Err(Finding { why, blames_previous: true });
        }
        if self
            .expected
            .extract_if(.., |(seq, _)| *seq == envelope.seq)
            .any(|(_, digest)| Some(digest) != self.head.digest)
        {
            return Err("the log up to here is not the one that the given checkpoint signed".into());
        }
        self.tally.lines += 1;
        if envelope.kind == "start" {
            self.tally.unsigned_lines += std::mem::take(&mut self.pending);
            self.pruned.0 = 0;
        }
        self.pending += 1;
        match envelope.kind.as_str() {
            "start" => self.key = Some(json::member(&line, "key")?),
            "checkpoint" => self.check_checkpoint(&line, &envelope)?,
            "pruned" => self.pruned.0 = json::member(&line, "through")?,
            "gap" => {
                self.tally.lost_entries =
                    self.tally.lost_entries.saturating_add(json::member(&line, "entries")?)
            }
            "session" => {
                let mut outcomes = self.keys().iter().map(|key| Receipted::verify(&line, key));
                let session = outcomes
                    .by_ref()
                    .reduce(Result::or)
                    .ok_or("there is no key to check it with")??;
                self.tally.sessions +=
                    u64::from(self.sessions.insert(session.session_id.clone(), session).is_none());
            }
            "decision" if matches!(line["verdict"].as_str(), Some("allow" | "observe")) => {
                self.check_call(json::read(&line)?)?;
            }
            _ => {}
        }
        Ok(())
    }

    fn keys(&self) -> &[PublicKey] {
        self.key.as_ref().map_or(self.trusted, std::slice::from_ref)
    }

    fn check_checkpoint(&mut self, line: &Value, envelope: &Envelope) -> Result<(), String> {
        let jws: Jws = json::member(line, "jws")?;
        let signer = self
            .keys()
            .iter()
            .find(|key| jws.verify(key).is_ok())
            .ok_or("the checkpoint's signature does not verify")?;
        let (seq, head, time) = read_checkpoint(&jws)?;
        let is_bare = line.as_object().is_some_and(|members| members.len() == 6);
        if (seq + 1, Some(head), time) != (envelope.seq, envelope.prev, envelope.time) || !is_bare {
            return Err("the checkpoint signed another log: this line, or one since the last checkpoint, was changed".into());
        }
        if self.trusted.contains(signer) {
            self.pruned.1 = self.pruned.1.max(self.pruned.0);
            (self.pending, self.tally.last_checkpoint) = (0, Some(jws.to_string()));
        }
        Ok(())
    }

    fn check_call(&mut self, call: Decision) -> Result<(), String> {
        if (call.to == Kind::Agent) != (call.direction == "inbound") {
            return Err("its direction contradicts where it went".into());
        }
        let cited: Vec<_> = call
            .session_id
            .iter()
            .chain(call.in_force.iter().map(|cited| &cited.session_id))
            .collect();
        match cited.iter().find(|id| !self.sessions.contains_key(**id)) {
            Some(_)
                if self.is_partial
                    || self.tally.pruned_lines > 0
                    || self.tally.lost_entries > 0 =>
            {
                self.tally.unchecked_calls += 1
            }
            Some(id) => {
                return Err(format!(
                    "the call is under the session {id:?}, of which the log has no receipt"
                ));
            }
            None if cited.is_empty() => {}
            None => {
                self.judge(&call)
                    .map_err(|why| format!("the call is outside its agreed scope: {why}"))?;
                self.tally.calls += 1;
            }
        }
        Ok(())
    }

    fn judge(&self, call: &Decision) -> Result<(), String> {
        let grant = |session: &String, id: &String| -> Result<Arc<Grant>, String> {
            let found =
                self.sessions[session].grants.iter().find(|grant| grant.capability.id == *id);
            found.cloned().ok_or_else(|| format!("the session does not include {id}"))
        };
        if let Some(id) = &call.session_id {
            let Receipted { issued_at, expires_at, .. } = self.sessions[id];
            if !(issued_at - SLACK..=expires_at + SLACK).contains(&call.time) {
                return Err(format!("its session lasted from {issued_at} to {expires_at}"));
            }
            for act in &call.acts {
                let capability = &grant(id, &act.capability)?.capability;
                // The log holds no query, so a pattern that goes on into one is met as far as it shows.
                let is_cut = |resource: &String| {
                    resource.ends_with('?')
                        && capability
                            .resources
                            .iter()
                            .any(|pattern| pattern.0.starts_with(resource))
                };
                let act = &Act {
                    resource: act.resource.clone().filter(|resource| !is_cut(resource)),
                    ..act.clone()
                };
                let in_window = |minutes: u64| {
                    check_window(capability, call.time - Duration::from_secs(60 * minutes))
                };
                check_act(capability, act, &act.capability)
                    .and(in_window(0).or(in_window(1)).or(in_window(2)))
                    .map_err(|refusal| refusal.detail)?;
            }
        }
        let in_force = call
            .in_force
            .iter()
            .map(|cited| grant(&cited.session_id, &cited.capability))
            .collect::<Result<Vec<_>, _>>()?;
        let made =
            Call::new(parse_method(&call.method).unwrap_or(http::Method::POST), call.url.clone());
        let scope = Scope { policy: &self.open_policy, in_force: &in_force };
        scope
            .review(&made, call.to, call.effect, call.region.as_ref(), &call.acts)
            .map_err(|refusal| refusal.detail)
    }

    /// What is wrong with the first line, given all that followed it.
    pub fn check_start(&self) -> Result<(), String> {
        let (first, due) = (self.tally.pruned_lines + 1, self.pruned.1 + 1);
        if first > due {
            return Err(format!(
                "its seq is {first}, where {due} is due: lines are missing or out of order"
            ));
        }
        Ok(())
    }

    pub fn finish(mut self) -> Result<Tally, String> {
        match self.expected.iter().map(|(seq, _)| *seq).max() {
            Some(seq) if seq > self.head.seq => {
                return Err(format!(
                    "the log ends at seq {}, but a checkpoint signed seq {seq}: its tail was cut off",
                    self.head.seq
                ));
            }
            Some(seq) => {
                return Err(format!(
                    "a checkpoint signed seq {seq}, which is in the part that is missing"
                ));
            }
            None => self.tally.unsigned_lines += self.pending,
        }
        if let Some(key) = self.key.as_ref().filter(|key| !self.trusted.contains(key)) {
            return Err(format!(
                "its last part was written under the key {}, which is not the agent's; if it was, pass --key",
                key.thumbprint()
            ));
        }
        if self.tally.last_checkpoint.is_none() {
            return Err("no checkpoint signs any of it".into());
        }
        Ok(self.tally)
    }
}
