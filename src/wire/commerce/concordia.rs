//! Concordia's ApprovalReceipt, and its attestations of an agreement and of its fulfilment.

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
    /// The URN of the mandate whose threshold is crossed.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub mandate: Option<String>,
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
        let mut references = vec![reference("negotiation_session", &self.session, "approves")];
        references.extend(self.mandate.iter().map(|id| reference("mandate", id, "fulfills")));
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
            "references": references,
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

/// An A2CN session that has ended in a deal.
pub struct Agreed {
    pub session_id: String,
    /// The initiator and the responder.
    pub parties: [String; 2],
    pub record_hash: String,
    pub rounds: u64,
    pub seconds: u64,
    pub acts: Vec<Digest>,
}

impl Agreed {
    /// The AgreementAttestation, whose id is the session's. Concordia wants each of its parties to
    /// sign, and the other side has no way to. So they are our side and the gate, as a witness.
    /// `own_key` is our side's, if the gate holds it.
    pub fn attest(
        &self,
        is_host: bool,
        own_key: Option<&PrivateKey>,
        gate_key: &PrivateKey,
        now: Time,
    ) -> Result<Value, jose::Error> {
        let (id, gate) = (&self.session_id, did::of(&gate_key.public()));
        let (ours, theirs) =
            (&self.parties[usize::from(is_host)], &self.parties[usize::from(!is_host)]);
        let role = if is_host { "responder" } else { "initiator" };
        let signers = [
            own_key
                .map_or((format!("{gate}#agent"), gate_key, role), |key| (ours.clone(), key, role)),
            (format!("{gate}#gate"), gate_key, "witness"),
        ];
        let mut parties = signers
            .each_ref()
            .map(|(name, _, role)| json!({"agent_id": name, "role": role, "behavior": {}}));
        // A reference holds no more than this, and a did:jwk may.
        let short = |name: &str| {
            if name.len() <= 256 { name.to_owned() } else { Digest::of(name).to_string() }
        };
        let mut attestation = json!({
            "concordia_attestation": "0.3.0",
            "attestation_id": id,
            "session_id": id,
            "timestamp": now.whole_seconds(),
            "outcome": {"status": "agreed", "rounds": self.rounds, "duration_seconds": self.seconds},
            "parties": parties,
            "meta": {},
            "transcript_hash": Digest::of(json::canonical(&self.acts)),
            "chain_head": self.acts.last(),
            "message_count": self.acts.len(),
            "references": [
                reference("receipt", &format!("urn:a2cn:record:{}", self.record_hash), "references"),
                reference("party", &short(ours), "references"),
                reference("counterparty", &short(theirs), "references"),
            ],
        });
        // A countersignature covers all but the signatures.
        let mut countersignatures = serde_json::Map::new();
        for (party, (name, key, _)) in parties.iter_mut().zip(signers) {
            party["signature"] = Embedded::padded_value(key, party)?.into();
            countersignatures.insert(name, Embedded::padded_value(key, &attestation)?.into());
        }
        attestation["parties"] = json!(parties);
        attestation["countersignatures"] = countersignatures.into();
        Ok(attestation)
    }

    /// For each party to an attestation, its name, its own signature and its countersignature.
    pub fn signatures(attestation: &Value) -> Result<Vec<(String, [Embedded; 2])>, String> {
        let parties: Vec<Value> = json::member(attestation, "parties")?;
        if parties.len() < 2 {
            return Err("it has fewer than two parties".into());
        }
        let mut unsigned = attestation.clone();
        unsigned["parties"] =
            parties.iter().map(|party| json::without(party, &["signature"])).collect();
        let read = |party: &Value| {
            let name: String = json::member(party, "agent_id")?;
            let countersignature = &attestation["countersignatures"][&name];
            let own = Embedded::bare(party, "signature", &party["signature"])?;
            Ok((name, [own, Embedded::bare(&unsigned, "countersignatures", countersignature)?]))
        };
        parties.iter().map(read).collect()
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
