//! Proposals and Agreements: how to know one, and the signatures that it rests on.

use serde_json::Value;

use crate::jose::{Digest, Embedded, json};
use crate::wire::commerce::findings::require;
use crate::wire::commerce::members::text;
use crate::wire::commerce::{Proof, Signed, Violation};

pub(super) const BAD_SIGNATURE: &str = "INVALID_SIGNATURE";

pub fn is_agreement(value: &Value) -> bool {
    !value["agreement_hash"].is_null() || !value["signatures"].is_null()
}

pub fn is_proposal(value: &Value) -> bool {
    !value["terms"].is_null() && !value["proposal_id"].is_null()
}

pub fn is_binding(value: &Value) -> bool {
    is_proposal(value) || (is_agreement(value) && !value["negotiation_id"].is_null())
}

fn proof(
    did: &str,
    signed: Result<Embedded, crate::jose::Error>,
    what: &'static str,
) -> Result<Proof, Violation> {
    let signed = signed.map_err(|why| Violation::new(BAD_SIGNATURE, format!("{what}: {why}")))?;
    Ok(Proof {
        did: did.into(),
        method: None,
        signed: Signed::Embedded(signed),
        what,
        code: BAD_SIGNATURE,
    })
}

/// The signature of a proposal, or of an act that answers one.
pub fn message_proof(message: &Value) -> Result<Proof, Violation> {
    proof(
        text(message, "from")?,
        Embedded::bare(message, "signature", &message["signature"]),
        "the message",
    )
}

pub(super) fn agreement_hash(agreement: &Value) -> String {
    let content = json::without(agreement, &["agreement_hash", "signatures"]);
    format!("sha256-{}", Digest::of(json::canonical(&content)).hex())
}

/// Checks an Agreement's hash, and returns its signatures: both parties', unless `may_be_draft`.
pub fn agreement_proofs(agreement: &Value, may_be_draft: bool) -> Result<Vec<Proof>, Violation> {
    require!(
        agreement["agreement_hash"] == agreement_hash(agreement),
        "INVALID_RECORD_HASH",
        "agreement_hash is not its hash"
    );
    let parties: [String; 2] = json::member(agreement, "parties").map_err(Violation::invalid)?;
    let signatures: Vec<_> = agreement["signatures"].as_object().into_iter().flatten().collect();
    require!(
        signatures.iter().all(|(did, _)| parties.contains(did))
            && (may_be_draft || signatures.len() == 2),
        BAD_SIGNATURE,
        "the agreement must be signed by its two parties and no one else"
    );
    let read = |(did, value): (&String, _)| {
        proof(did, Embedded::bare(agreement, "signatures", value), "the agreement")
    };
    signatures.into_iter().map(read).collect()
}
