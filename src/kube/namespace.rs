//! What a pod's namespace demands of it. The path of a review says which kind it is in.

use serde_json::Value;

use super::settings::{ENV, ENV_SECRET, FENCE, OPEN_PORTS, STATE_CLAIM, Settings};
use super::shape::items;

#[derive(Default)]
pub struct Namespace {
    /// Whether every pod is fenced, whatever it says.
    pub is_compulsory: bool,
    /// The text of its ceiling.
    pub ceiling: Option<String>,
}

impl Namespace {
    /// What a pod asks for, with which its author could undo the namespace's demands.
    pub(super) fn faults(&self, settings: &Settings, spec: &Value) -> Vec<String> {
        let mut faults =
            Vec::from_iter((self.is_compulsory && settings.is_advisory).then(|| {
                format!("{FENCE} is disabled, but the gate is compulsory in this namespace")
            }));
        let exports = settings.env.iter().any(|(name, _)| name.starts_with("OTEL_"));
        // Options are written to `resolv.conf` as they are, new lines and all.
        let is_odd = |option: &Value| {
            ["name", "value"].iter().any(|key| {
                option[key].as_str().is_some_and(|text| text.contains(char::is_whitespace))
            })
        };
        let has_own_dns = items(&spec["dnsConfig"]["options"]).iter().any(is_odd)
            || spec["dnsPolicy"] == "None"
            || spec["dnsPolicy"] == "Default"
            || ["nameservers", "searches"]
                .iter()
                .any(|key| !items(&spec["dnsConfig"][key]).is_empty());
        let ways_round = [
            (!settings.open_ports.is_empty(), OPEN_PORTS, "open a way past the gate"),
            (
                !settings.env_secrets.is_empty(),
                ENV_SECRET,
                "set any of the gate's variables; use atn-gate/secret",
            ),
            (
                settings.state_claim.is_some(),
                STATE_CLAIM,
                "let another pod change the gate's files",
            ),
            (exports, ENV, "send the gate's telemetry anywhere, by OTEL_*"),
            (!items(&spec["hostAliases"]).is_empty(), "hostAliases", "choose where names lead"),
            (has_own_dns, "its dnsPolicy or dnsConfig", "choose where names lead"),
        ];
        let found =
            ways_round.into_iter().filter(|(is_asked, ..)| *is_asked && self.ceiling.is_some());
        faults.extend(
            found.map(|(_, what, why)| {
                format!("this namespace has a ceiling, and {what} could {why}")
            }),
        );
        faults
    }
}
