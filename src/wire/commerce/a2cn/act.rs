//! One act of a negotiation, and what its signature covers.

use base64::prelude::*;
use serde_json::{Map, Value};

use crate::jose::{Digest, Jws, did, json};
use crate::wire::commerce::findings::require;
use crate::wire::commerce::members::text;
use crate::wire::commerce::{Proof, Signed, Violation};
use crate::wire::object::Object;

vocabulary! {
    Version {
        V02 = "0.2",
        V03 = "0.3",
    }
}

vocabulary! {
    Kind {
        Offer = "offer",
        Counteroffer = "counteroffer",
        Acceptance = "acceptance",
        Rejection = "rejection",
        Withdrawal = "withdrawal",
    }
}

const PLACE: [&str; 3] = ["session_id", "round_number", "sequence_number"];
const AUTHORSHIP: [&str; 3] = ["message_type", "sender_did", "timestamp"];

impl Kind {
    /// The members that its envelope adds, and the one that holds its signature.
    pub(super) fn shape(self) -> (&'static [&'static str], &'static str) {
        match self {
            Self::Offer | Self::Counteroffer => {
                (&["expires_at", "terms"], "protocol_act_signature")
            }
            Self::Acceptance => {
                (&["accepted_offer_id", "accepted_protocol_act_hash"], "acceptance_signature")
            }
            Self::Rejection => (&["rejected_offer_id", "reason_code"], "rejection_signature"),
            Self::Withdrawal => (&["reason_code"], "withdrawal_signature"),
        }
    }
}

/// A2CN's digest of a JSON value.
pub fn hash(value: &impl serde::Serialize) -> String {
    BASE64_URL_SAFE_NO_PAD.encode(Digest::of(json::canonical(value)).as_bytes())
}

/// Whether an object is an act. The unsigned summaries in an audit log name no session.
pub fn is_act(value: &Value) -> bool {
    let is_signed = |name| !value[name].is_null();
    let kind = value["message_type"].as_str().and_then(|name| name.parse::<Kind>().ok());
    ["protocol_act_signature", "acceptance_signature"].into_iter().any(is_signed)
        || (kind.is_some() && value["session_id"].is_string())
}

pub struct Act<'a> {
    pub message: &'a Value,
    pub kind: Kind,
    pub id: &'a str,
    pub sender: &'a str,
    /// The hash that its signature must be over.
    pub hash: String,
    version: Version,
}

impl<'a> Act<'a> {
    pub fn read(message: &'a Value, version: Version) -> Result<Self, Violation> {
        Self::read_labelled(message, version, version.as_str())
    }

    /// A stored record may follow one version's rules under another's `label`.
    pub fn read_labelled(
        message: &'a Value,
        version: Version,
        label: &str,
    ) -> Result<Self, Violation> {
        let kind = text(message, "message_type")?.parse::<Kind>();
        let kind = kind.map_err(|why| Violation::new("WRONG_MESSAGE_TYPE", why))?;
        let (id, sender) = (text(message, "message_id")?, text(message, "sender_did")?);
        let hash = signed_hash(message, kind, version, label)?;
        let act = Self { message, kind, id, sender, hash, version };
        require!(
            kind > Kind::Counteroffer || message["protocol_act_hash"] == act.hash,
            "INVALID_SIGNATURE",
            "protocol_act_hash is not the hash of the act"
        );
        Ok(act)
    }

    /// `None` for the acts that 0.2 leaves unsigned.
    pub fn proof(&self) -> Result<Option<Proof>, Violation> {
        if self.version == Version::V02 && self.kind > Kind::Acceptance {
            return Ok(None);
        }
        let signature = &self.message[self.kind.shape().1];
        signature_over(
            &self.hash,
            signature,
            self.sender,
            &self.message["sender_verification_method"],
        )
        .map(Some)
    }
}

/// The hash of an act's envelope.
pub(super) fn signed_hash(
    message: &Value,
    kind: Kind,
    version: Version,
    label: &str,
) -> Result<String, Violation> {
    let is_short = kind == Kind::Acceptance && version == Version::V02;
    let (mut envelope, authorship) = (Map::new(), if is_short { &[][..] } else { &AUTHORSHIP });
    for name in PLACE.iter().chain(authorship).chain(kind.shape().0) {
        let value = Object::root(message).get(&[name]).map_err(Violation::invalid)?;
        let is_blank = value.is_null() && matches!(*name, "timestamp" | "expires_at");
        envelope.insert((*name).into(), if is_blank { "".into() } else { value.clone() });
    }
    if !is_short {
        envelope.insert("protocol_version".into(), label.into());
    }
    Ok(hash(&envelope))
}

/// `method` is the key that the message names, if it does.
pub(super) fn signature_over(
    hash: &str,
    signature: &Value,
    sender: &str,
    method: &Value,
) -> Result<Proof, Violation> {
    const CODE: &str = "INVALID_SIGNATURE";
    let jws = signature.as_str().ok_or_else(|| Violation::new(CODE, "the act is not signed"))?;
    let jws: Jws = jws.parse().map_err(|why| Violation::new(CODE, why))?;
    require!(jws.digest() == Digest::of(hash), CODE, "the signature is over another act");
    let method = method.as_str().or(jws.kid()).unwrap_or_default().to_owned();
    require!(did::without_fragment(&method) == sender, CODE, "{method:?} is no key of the sender");
    let (did, method) = (sender.into(), Some(method));
    Ok(Proof { did, method, signed: Signed::Jws(jws), what: "the act", code: CODE })
}
