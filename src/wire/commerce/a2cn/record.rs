//! The transaction record: rebuilt from the messages, compared, and checked alone.

use serde_json::{Value, json};
use uuid::{Uuid, uuid};

use super::act::signature_over;
use super::{Act, Session, Version, hash};
use crate::atn::Time;
use crate::jose::{Digest, json};
use crate::wire::commerce::concordia::Agreed;
use crate::wire::commerce::findings::require;
use crate::wire::commerce::members::text;
use crate::wire::commerce::{Evidence, Findings, Proof, Violation, merge, pick};

const NAMESPACE: Uuid = uuid!("f4a2c1e0-8b3d-4f7a-9c2e-1d5b6a8f3e7c");
const CODE: &str = "INVALID_RECORD_HASH";

pub fn is_record(value: &Value) -> bool {
    value["record_type"] == "a2cn_transaction_record"
}

pub(super) fn holds(record: &Value, act: &Value) -> bool {
    ["final_offer", "final_acceptance"].iter().any(|name| std::ptr::eq(&record[name], act))
}

fn own_hash(record: &Value) -> String {
    hash(&merge(record.clone(), json!({"record_hash": ""})))
}

/// The acceptance as a message, as far as a record holds it.
fn acceptance_in(record: &Value) -> Value {
    let implied = json!({"message_type": "acceptance", "timestamp": record["generated_at"]});
    let stated = merge(implied, record["final_acceptance"].clone());
    merge(stated, pick(record, &["session_id"]))
}

/// Checks a record without its history. Returns the signatures that it rests on, and whether they
/// cover `agreed_terms`.
pub fn check(record: &Value) -> Result<(Vec<Proof>, bool), Violation> {
    require!(record["record_hash"] == own_hash(record), CODE, "record_hash is not its hash");
    let (offer, acceptance) = (&record["final_offer"], acceptance_in(record));
    require!(
        acceptance["accepted_protocol_act_hash"] == offer["protocol_act_hash"]
            && acceptance["accepted_offer_id"] == offer["message_id"],
        CODE,
        "its acceptance is of another offer"
    );
    let parties = ["initiator", "responder"].map(|role| &record["parties"][role]["did"]);
    let signers = [&offer["sender_did"], &acceptance["sender_did"]];
    require!(
        parties[0] != parties[1] && parties.iter().all(|party| signers.contains(party)),
        CODE,
        "its signers are not its two parties"
    );
    require!(acceptance["message_type"] == "acceptance", CODE, "its final act is no acceptance");
    let proofs = match text(record, "record_version")? {
        "0.1" => [
            Some(signature_over(
                text(offer, "protocol_act_hash")?,
                &offer["protocol_act_signature"],
                text(offer, "sender_did")?,
                &Value::Null,
            )?),
            Act::read(&acceptance, Version::V02)?.proof()?,
        ],
        "0.4" => {
            let rest = json!({"session_id": record["session_id"], "terms": record["agreed_terms"]});
            let offer = merge(offer.clone(), rest);
            let proof = |act| {
                Act::read_labelled(act, Version::V03, text(act, "protocol_version")?)?.proof()
            };
            require!(
                matches!(offer["message_type"].as_str(), Some("offer" | "counteroffer")),
                CODE,
                "its final_offer is no offer"
            );
            [proof(&offer)?, proof(&acceptance)?]
        }
        other => {
            return Err(Violation::invalid(format!("record_version {other:?} is not 0.1 or 0.4")));
        }
    };
    let proofs: Option<Vec<_>> = proofs.into_iter().collect();
    Ok((
        proofs.ok_or_else(|| Violation::new(CODE, "an act is not signed"))?,
        record["record_version"] == "0.4",
    ))
}

impl Session {
    pub fn record(&self) -> Result<Value, Violation> {
        let (Some(offer), Some(acceptance), true) =
            (&self.table.offer, &self.acceptance, self.table.is_agreed)
        else {
            let detail = "the gate has seen no acceptance; fetch the record or the messages first";
            return Err(Violation::new("SESSION_WRONG_STATE", detail));
        };
        let (offer, asked, params) = (&offer.message, &self.init["session_params"], self.params());
        let party = |message: &Value, role: &str| {
            let mandate = &message[format!("{role}_mandate")];
            let party = pick(
                &message[role],
                &["organization_name", "did", "agent_id", "verification_method"],
            );
            merge(party, pick(mandate, &["mandate_type"]))
        };
        let mut record = json!({
            "record_type": "a2cn_transaction_record",
            "record_version": "0.1",
            "record_id": Uuid::new_v5(&NAMESPACE, self.table.id.as_bytes()).to_string(),
            "session_id": self.table.id,
            "generated_at": acceptance["timestamp"],
            "parties": {
                "initiator": party(&self.init, "initiator"),
                "responder": party(&self.ack, "responder"),
            },
            "deal_type": params["deal_type"],
            "currency": params["currency"],
            "subject": asked.get("subject").unwrap_or(&json!("")),
            "subject_reference": asked["subject_reference"],
            "agreed_terms": offer["terms"],
            "negotiation_summary": {
                "total_rounds": self.round,
                "total_messages": self.acts.len(),
                "session_created_at": self.ack["session_created_at"],
                "first_offer_at": self.first_offer_at,
                "accepted_at": acceptance["timestamp"],
                "initiating_party_did": self.table.guest,
                "accepting_party_did": acceptance["sender_did"],
            },
            "final_offer": pick(offer, &[
                "message_id", "sender_did", "protocol_act_hash", "protocol_act_signature",
            ]),
            "final_acceptance": pick(acceptance, &[
                "message_id", "sender_did", "round_number", "sequence_number", "accepted_offer_id",
                "accepted_protocol_act_hash", "acceptance_signature",
            ]),
            "offer_chain_hash": hash(&self.offer_hashes),
        });
        if self.version == Version::V03 {
            record["record_version"] = "0.4".into();
            let of_offer =
                ["message_type", "timestamp", "round_number", "sequence_number", "expires_at"];
            for (name, act, added) in [
                ("final_offer", offer, &of_offer[..]),
                ("final_acceptance", acceptance, &of_offer[..2]),
            ] {
                record[name] = merge(record[name].take(), pick(act, added));
                record[name]["protocol_version"] = self.version.as_str().into();
            }
            if !params["basis"].is_null() {
                record["basis"] = params["basis"].clone();
            }
        }
        record["record_hash"] = own_hash(&record).into();
        Ok(record)
    }

    /// What Concordia attests of the session that has this `record`. It holds none of the terms.
    pub(super) fn summary(&self, record: &Value) -> Agreed {
        let time = |name| json::member::<Time>(&record["negotiation_summary"], name).ok();
        let span = time("accepted_at").zip(time("first_offer_at"));
        Agreed {
            session_id: self.table.id.clone(),
            parties: [self.table.guest.clone(), self.table.host.clone()],
            record_hash: record["record_hash"].as_str().unwrap_or_default().into(),
            rounds: self.round,
            seconds: span.map_or(0, |(end, start)| end.since(start).as_secs()),
            acts: self.acts.iter().map(|(hash, _)| Digest::of(hash)).collect(),
        }
    }

    /// The record may be the first that we see of the host's acceptance.
    pub(super) fn compare(
        &mut self,
        theirs: &Value,
        found: &mut Findings,
    ) -> Result<(), Violation> {
        if self.acceptance.is_none() {
            self.reveal(&acceptance_in(theirs), found)?;
        }
        let ours = self.record()?;
        let names = [&ours, theirs]
            .into_iter()
            .filter_map(Value::as_object)
            .flat_map(|members| members.keys());
        let differs = |name: &&String| {
            ours.get(name).map(json::canonical) != theirs.get(name).map(json::canonical)
        };
        if let Some(name) = names.into_iter().find(differs) {
            return Err(Violation::new(
                CODE,
                format!("the record's {name:?} is not what the gate saw"),
            ));
        }
        self.paused_on = None;
        found.evidence.push(Evidence::RecordMatched(ours["record_hash"].clone()));
        Ok(())
    }
}
