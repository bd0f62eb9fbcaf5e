//! After the commitment: delivery, dispute, and the attestation of how it ended.

use std::time::Duration;

use serde_json::{Value, json};

use super::session::PostCommitment;
use super::{Session, hash};
use crate::atn::{Time, clip};
use crate::jose::did;
use crate::wire::commerce::concordia::{Attestation, Fulfillment, Status};
use crate::wire::commerce::findings::require;
use crate::wire::commerce::members::{text, time};
use crate::wire::commerce::{Evidence, Findings, Proof, Signed, Violation};

impl Session {
    pub(super) fn follow_up(
        &mut self,
        endpoint: &str,
        message: &Value,
        found: &mut Findings,
    ) -> Result<(), Violation> {
        const WRONG_STATE: &str = "SESSION_WRONG_STATE";
        require!(
            text(message, "message_type")?.eq_ignore_ascii_case(&endpoint.replace('-', "_")),
            "WRONG_MESSAGE_TYPE",
            "its message_type does not fit /{endpoint}"
        );
        require!(
            message["session_id"] == self.table.id,
            "SESSION_ID_MISMATCH",
            "it is for another session"
        );
        require!(self.paused_on.is_none(), WRONG_STATE, "the session awaits an approval receipt");
        let record_hash = text(message, "transaction_record_hash")?.to_owned();
        require!(
            self.record()?["record_hash"] == record_hash,
            "INVALID_RECORD_HASH",
            "it is for another record"
        );

        let (after, id) = (&mut self.aftermath, text(message, "message_id")?.to_owned());
        if std::mem::replace(&mut after.last, hash(message)) == after.last {
            return Ok(());
        }
        let names =
            |member, id: &Option<String>| id.is_some() && message[member].as_str() == id.as_deref();
        let (status, when, meta) = match endpoint {
            "contract-event" | "signature-event" => {
                found.evidence.push(event(message, endpoint, record_hash)?);
                return Ok(());
            }
            "delivery-notice" => {
                require!(
                    after.status.is_none(),
                    WRONG_STATE,
                    "the delivery has been answered or disputed"
                );
                after.notice = Some(id);
                return Ok(());
            }
            "delivery-acknowledged" => {
                require!(
                    after.notice.is_some(),
                    "NO_DELIVERY_NOTICE",
                    "no delivery has been announced"
                );
                require!(
                    names("delivery_notice_message_id", &after.notice),
                    "INVALID_REFERENCE",
                    "it answers another notice"
                );
                require!(
                    after.status.is_none(),
                    WRONG_STATE,
                    "the delivery has been answered or disputed"
                );
                let accepted = message["accepted"]
                    .as_bool()
                    .ok_or_else(|| Violation::invalid("accepted is not true or false"))?;
                let (status, meta) = match message["partial_outcome"].as_str().filter(|_| accepted)
                {
                    // Concordia has no status of its own for it.
                    Some(label) => {
                        require!(
                            is_partial(label),
                            Violation::INVALID,
                            "partial_outcome is a short label such as partial_delivery"
                        );
                        (
                            Status::Mediated,
                            json!({"mediator_invoked": true, "resolution_outcome": label}),
                        )
                    }
                    None if accepted => (Status::Clean, json!({"mediator_invoked": false})),
                    None => (Status::Unresolved, json!({"mediator_invoked": false})),
                };
                (status, "acknowledgment_timestamp", meta)
            }
            "dispute-notice" => {
                require!(
                    after.status != Some(Status::Mediated),
                    WRONG_STATE,
                    "the dispute has been resolved"
                );
                (after.dispute, after.status) = (Some(id), Some(Status::Unresolved));
                return Ok(());
            }
            _ => {
                require!(
                    after.status == Some(Status::Unresolved),
                    "NOT_IN_DISPUTED_STATUS",
                    "nothing is in dispute"
                );
                require!(
                    names("dispute_notice_message_id", &after.dispute),
                    "INVALID_REFERENCE",
                    "it answers no dispute notice"
                );
                let outcome = text(message, "resolution_outcome")?;
                require!(
                    matches!(outcome, "buyer_prevails" | "seller_prevails" | "mutual_settlement")
                        || is_partial(outcome),
                    "INVALID_RESOLUTION_OUTCOME",
                    "{outcome:?} is no resolution_outcome"
                );
                let meta = json!({
                    "mediator_invoked": true,
                    "resolution_outcome": outcome,
                    "resolver_did": text(message, "resolver_did")?,
                    "resolution_timestamp": time(message, "resolution_timestamp")?,
                });
                (Status::Mediated, "resolution_timestamp", meta)
            }
        };
        after.status = Some(status);
        let (session_id, settled_at) = (self.table.id.clone(), time(message, when)?);
        found.evidence.push(Evidence::Outcome(Fulfillment {
            session_id,
            record_hash,
            status,
            settled_at,
            meta,
        }));
        Ok(())
    }

    /// When the agreed delivery is late, if it is still awaited and the terms say.
    pub fn delivery_due(&self) -> Option<Time> {
        let PostCommitment { notice: None, status: None, is_overdue: false, .. } = self.aftermath
        else {
            return None;
        };
        let accepted_at =
            time(self.acceptance.as_ref().filter(|_| self.is_recorded)?, "timestamp").ok()?;
        delivery_window(&self.table.offer.as_ref()?.message["terms"], accepted_at)
    }

    /// The failure to attest, once the window has passed. A late delivery can still be answered.
    pub fn miss_delivery(&mut self, now: Time) -> Option<Fulfillment> {
        let settled_at = self.delivery_due().filter(|due| now >= *due)?;
        let record_hash = self.record().ok()?["record_hash"].as_str()?.to_owned();
        self.aftermath.is_overdue = true;
        Some(Fulfillment {
            session_id: self.table.id.clone(),
            record_hash,
            status: Status::Failed,
            settled_at,
            meta: json!({"mediator_invoked": false, "resolution_outcome": "delivery_window_elapsed"}),
        })
    }

    pub fn fulfillment(&self) -> Option<Status> {
        self.aftermath.status.or(self.aftermath.is_overdue.then_some(Status::Failed))
    }

    pub fn has_delivery_notice(&self) -> bool {
        self.aftermath.notice.is_some()
    }

    pub(super) fn check_attestation(
        &self,
        body: &Value,
        found: &mut Findings,
    ) -> Result<(), Violation> {
        const CODE: &str = "INVALID_SIGNATURE";
        self.record()?;
        let attestation = Attestation::read(body)
            .map_err(|why| Violation::new(CODE, format!("the attestation: {why}")))?;
        require!(
            attestation.agreement == self.table.id,
            "SESSION_ID_MISMATCH",
            "the attestation is for another session"
        );
        let signer = attestation.signer.as_deref().map_or(&*self.table.host, did::without_fragment);
        require!(self.table.has_party(signer), CODE, "the attestation's signer is no party");
        found.proofs.push(Proof {
            did: signer.into(),
            method: None,
            signed: Signed::Embedded(attestation.signed),
            what: "the attestation",
            code: CODE,
        });
        found.evidence.push(Evidence::Attested(body.clone()));
        Ok(())
    }
}

fn is_partial(label: &str) -> bool {
    let is_word = label.bytes().all(|byte| byte.is_ascii_lowercase() || byte == b'_');
    label.starts_with("partial") && is_word && label.len() <= 64
}

fn event(message: &Value, endpoint: &str, record_hash: String) -> Result<Evidence, Violation> {
    let (status, kind) = (text(message, "status")?, endpoint.trim_end_matches("-event"));
    let known = match kind {
        "signature" => ["pending", "completed", "declined", "voided"],
        _ => ["drafted", "executed", "amended", "terminated"],
    };
    require!(known.contains(&status), Violation::INVALID, "status is one of {}", known.join(", "));
    Ok(Evidence::Event(json!({
        "event": kind,
        "status": status,
        "record_hash": record_hash,
        "reference": message["reference"].as_str().map(|text| clip(text.into())),
    })))
}

/// The end of the last day that any of the terms allows.
fn delivery_window(terms: &Value, accepted_at: Time) -> Option<Time> {
    let days = |count: &Value| Some(Duration::from_secs(count.as_u64()?.min(36_500) * 86_400));
    let stated = &terms["delivery_terms"];
    let window = days(&stated["delivery_window_days"]);
    let date = stated["delivery_date"].as_str().and_then(|date| {
        date.parse::<Time>().or_else(|_| format!("{date}T23:59:59Z").parse()).ok()
    });
    let by_date = date.map(|date| date + window.unwrap_or_default());
    let by_count = days(&terms["delivery_days"]).max(window).map(|count| accepted_at + count);
    by_date.max(by_count)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_delivery_window_is_the_latest_that_the_terms_give() {
        let dated = |date, days: Value| json!({"delivery_terms": {"delivery_date": date, "delivery_window_days": days}});
        for (terms, due) in [
            (json!({}), None),
            (json!({"delivery_days": "soon"}), None),
            (json!({"delivery_days": 2}), Some("2030-01-03T12:00:00Z")),
            (json!({"delivery_terms": {"delivery_window_days": 1}}), Some("2030-01-02T12:00:00Z")),
            (dated("2030-02-01", Value::Null), Some("2030-02-01T23:59:59Z")),
            (dated("2030-02-01T08:00:00Z", 3.into()), Some("2030-02-04T08:00:00Z")),
            (dated("spring", Value::Null), None),
        ] {
            let found = delivery_window(&terms, "2030-01-01T12:00:00Z".parse().unwrap());
            assert_eq!(found, due.map(|due| due.parse().unwrap()), "{terms}");
        }
    }
}
