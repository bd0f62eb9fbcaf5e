//! Concordia's ApprovalReceipt and FulfillmentAttestation.

use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use crate::atn::Time;
use crate::jose::{self, Digest, Embedded, PrivateKey, did, json};

vocabulary! {
    Decision {
        Approve = "approve",
        Deny = "deny",
    }
}

vocabulary! {
    Status {
        Clean = "fulfilled_clean",
        Mediated = "fulfilled_with_mediation",
        Failed = "failed",
        Unresolved = "disputed_unresolved",
    }
}

impl Status {
    /// The same outcome in the block that stands inside a reputation attestation.
    pub fn in_line(self) -> Value {
        match self {
            Self::Clean => json!({"status": "fulfilled", "mediator_invoked": false}),
            Self::Mediated => json!({"status": "fulfilled", "mediator_invoked": true}),
            Self::Failed => json!({"status": "unfulfilled"}),
            Self::Unresolved => json!({"status": "disputed"}),
        }
    }
}

#[derive(Deserialize)]
struct Reference {
    id: String,
    #[serde(rename = "type")]
    kind: String,
    relationship: String,
}

/// What the two artifacts have in common.
fn open(artifact: &Value, tag: &str, kind: &str) -> Result<(Vec<Reference>, Embedded), String> {
    if artifact[tag] != kind || artifact["signature"]["alg"] != "Ed25519" {
        return Err(format!("it is no {kind} with an Ed25519 signature"));
    }
    let references: Vec<Reference> = json::member(artifact, "references")?;
    let id: String = json::member(artifact, "id")?;
    if id.is_empty() || references.iter().any(|reference| reference.id.is_empty()) {
        return Err("an id is empty".into());
    }
    json::member::<Time>(artifact, "issued_at")?;
    Ok((references, Embedded::labelled(artifact)?))
}

fn reference(kind: &str, id: &str, relationship: &str) -> Value {
    json!({"type": kind, "id": id, "relationship": relationship})
}

/// What an approver is asked to sign for.
#[derive(Clone, Serialize, Deserialize)]
pub struct Question {
    /// The offer, or a description of the request.
    pub subject: Value,
    pub amount: String,
    pub threshold_crossed: String,
    /// The URN of the session.
    pub session: String,
}

impl Question {
    pub fn digest(&self) -> Digest {
        Digest::of(json::canonical(&self.subject))
    }

    pub fn answer(
        &self,
        decision: Decision,
        (approver, key): (&str, &PrivateKey),
        now: Time,
        expires_at: Time,
    ) -> Result<Value, jose::Error> {
        let mut receipt = json!({
            "artifact_type": "ApprovalReceipt",
            "id": format!("urn:concordia:receipt:{}", uuid::Uuid::new_v4()),
            "issued_at": now.whole_seconds(),
            "expires_at": expires_at.whole_seconds(),
            "approver": {"identity": approver},
            "scope": {
                "decision": decision,
                "offer_hash": self.digest(),
                "amount": self.amount,
                "threshold_crossed": self.threshold_crossed,
            },
            "references": [reference("negotiation_session", &self.session, "approves")],
        });
        Embedded::sign(key, &mut receipt).map(|()| receipt)
    }
}

/// An ApprovalReceipt that is well formed. Nothing in it ties its key to its approver.
pub struct Receipt {
    /// A DID, or one of its verification methods.
    pub identity: String,
    pub decision: Decision,
    pub offer_hash: Digest,
    pub expires_at: Time,
    pub signed: Embedded,
}

impl Receipt {
    pub fn read(receipt: &Value) -> Result<Self, String> {
        let (references, signed) = open(receipt, "artifact_type", "ApprovalReceipt")?;
        let approves = |reference: &Reference| {
            reference.relationship == "approves"
                && reference.kind.strip_prefix("a2cn:").unwrap_or(&reference.kind)
                    == "negotiation_session"
        };
        if !references.iter().any(approves) {
            return Err("it has no reference that approves a negotiation_session".into());
        }
        let scope = &receipt["scope"];
        for name in ["amount", "threshold_crossed"] {
            json::member::<String>(scope, name)?;
        }
        Ok(Self {
            identity: json::member(&receipt["approver"], "identity")?,
            decision: json::member(scope, "decision")?,
            offer_hash: json::member(scope, "offer_hash")?,
            expires_at: json::member(receipt, "expires_at")?,
            signed,
        })
    }

    pub fn approver(&self) -> &str {
        did::without_fragment(&self.identity)
    }

    pub fn check(&self, offer: Option<Digest>, now: Time) -> Result<(), String> {
        if now > self.expires_at {
            return Err(format!("it expired at {}", self.expires_at));
        }
        match offer.filter(|offer| *offer != self.offer_hash) {
            Some(offer) => Err(format!("it is for {}, not for {offer}", self.offer_hash)),
            None => Ok(()),
        }
    }
}

/// What came of an A2CN session.
pub struct Fulfillment {
    pub session_id: String,
    pub record_hash: String,
    pub status: Status,
    pub settled_at: Time,
    pub meta: Value,
}

impl Fulfillment {
    pub fn attest(&self, key: &PrivateKey, now: Time) -> Result<Value, jose::Error> {
        let id = &self.session_id;
        let mut attestation = json!({
            "attestation_type": "FulfillmentAttestation",
            "id": format!("urn:concordia:fulfillment:{}", uuid::Uuid::new_v4()),
            "issued_at": now.whole_seconds(),
            "agreement_attestation_id": id,
            "fulfillment": {"status": self.status, "settled_at": self.settled_at},
            "references": [
                reference("receipt", id, "fulfills"),
                reference("chain_session", &format!("urn:a2cn:session:{id}"), "references"),
                reference("receipt", &format!("urn:a2cn:record:{}", self.record_hash), "references"),
            ],
            "meta": self.meta,
        });
        Embedded::sign(key, &mut attestation)?;
        attestation["signature"]["signer_did"] = did::of(&key.public()).into();
        Ok(attestation)
    }
}

/// A FulfillmentAttestation that is well formed.
pub struct Attestation {
    pub agreement: String,
    pub status: Status,
    /// The signature does not cover it.
    pub signer: Option<String>,
    pub signed: Embedded,
}

impl Attestation {
    pub fn read(attestation: &Value) -> Result<Self, String> {
        let (references, signed) = open(attestation, "attestation_type", "FulfillmentAttestation")?;
        let agreement: String = json::member(attestation, "agreement_attestation_id")?;
        if !references
            .iter()
            .any(|reference| reference.relationship == "fulfills" && reference.id == agreement)
        {
            return Err("no reference fulfills its agreement_attestation_id".into());
        }
        let status = json::member(&attestation["fulfillment"], "status")?;
        json::member::<Option<Time>>(&attestation["fulfillment"], "settled_at")?;
        if status == Status::Mediated && attestation["meta"]["mediator_invoked"] != true {
            return Err(format!("{status} needs meta.mediator_invoked"));
        }
        let signer = json::member(&attestation["signature"], "signer_did")?;
        Ok(Self { agreement, status, signer, signed })
    }
}
