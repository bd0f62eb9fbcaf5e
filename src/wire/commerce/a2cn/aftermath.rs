//! After the commitment: delivery, dispute, and the attestation of how it ended.

use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::{Evidence, Findings, Session, Violation, hash, require, text, time};
use crate::jose::did;
use crate::wire::commerce::concordia::{Attestation, Fulfillment, Status};
use crate::wire::commerce::{Proof, Signed};

#[derive(Clone, Default, Serialize, Deserialize)]
pub(super) struct PostCommitment {
    /// The ids of the delivery notice and of the dispute notice.
    notice: Option<String>,
    dispute: Option<String>,
    status: Option<Status>,
    /// The hash of the last message, which may be sent again.
    last: String,
}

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
                let status = if accepted { Status::Clean } else { Status::Unresolved };
                (status, "acknowledgment_timestamp", json!({"mediator_invoked": false}))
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
                    matches!(outcome, "buyer_prevails" | "seller_prevails" | "mutual_settlement"),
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
