//! What a negotiation leaves in the audit log.

use serde_json::{Value, json};

use crate::atn::Time;
use crate::gate::state::Gate;
use crate::jose::Algorithm;
use crate::wire::Protocol;
use crate::wire::commerce::concordia::Attestation;
use crate::wire::commerce::{Commitment, Evidence};

/// Writes the lines about the deals with one counterpart.
pub(super) struct DealLog<'a> {
    pub gate: &'a Gate,
    pub protocol: Protocol,
    pub counterpart: &'a str,
    pub is_host: bool,
}

impl DealLog<'_> {
    pub(super) fn write(&self, kind: &'static str, id: &str, mut entry: Value) {
        entry["api"] = json!(self.protocol);
        entry["deal"] = id.into();
        entry["with"] = self.counterpart.into();
        tracing::info!(
            event = kind,
            api = self.protocol.as_str(),
            deal = id,
            with = self.counterpart
        );
        self.gate.journal.record(kind, entry);
    }

    pub(super) fn record_commitment(&self, id: &str, commitment: &Commitment, amount: &str) {
        let Commitment { action, party, offer } = commitment;
        let entry = json!({
            "action": action,
            "party": party,
            "deal_type": offer.deal_type,
            "amount": amount,
            "offer_hash": offer.digest(),
        });
        self.write("commitment", id, entry);
    }

    pub(super) fn record(&self, id: &str, evidence: &Evidence) {
        let attested = |by: &str, attestation: &Value| {
            let in_line = Attestation::read(attestation).ok().map(|read| read.status.in_line());
            ("fulfillment", json!({"by": by, "attestation": attestation, "in_line": in_line}))
        };
        let (kind, entry) = match evidence {
            Evidence::Record(record) => ("agreement", json!({"record": record})),
            Evidence::RecordMatched(hash) => ("record_matched", json!({"record_hash": hash})),
            Evidence::Agreement(agreement) => ("agreement", self.redacted(agreement.clone())),
            Evidence::Agreed(agreed) => {
                let ours = &agreed.parties[usize::from(self.is_host)];
                let held = self.gate.signer.as_ref().filter(|signer| signer.did == *ours);
                let key = held
                    .map(|signer| &signer.key)
                    .filter(|key| key.public().algorithm() == Algorithm::EdDsa);
                let attestation =
                    agreed.attest(self.is_host, key, &self.gate.attestation_key, Time::now());
                (
                    "agreement_attestation",
                    json!({"attestation": attestation.expect("both keys are Ed25519")}),
                )
            }
            Evidence::Event(event) => ("deal_event", event.clone()),
            Evidence::Attested(attestation) => attested("party", attestation),
            Evidence::Outcome(outcome) => {
                let attestation = outcome.attest(&self.gate.attestation_key, Time::now());
                attested("gate", &attestation.expect("the attestation key is Ed25519"))
            }
        };
        self.write(kind, id, entry);
    }

    /// RFC 0002 §6. The hash stays, so whoever holds the whole Agreement can show that it is this one.
    fn redacted(&self, mut agreement: Value) -> Value {
        let hidden =
            self.gate.policy.mandate.as_ref().map_or(&[][..], |mandate| &mandate.oap.redact);
        let mut redacted = Vec::new();
        for (name, term) in agreement["terms"].as_object_mut().into_iter().flatten() {
            if hidden.iter().any(|pattern| pattern == "*" || pattern == name) {
                *term = "[redacted]".into();
                redacted.push(name.clone());
            }
        }
        json!({"agreement": agreement, "redacted": (!redacted.is_empty()).then_some(redacted)})
    }
}
