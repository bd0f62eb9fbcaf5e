//! An invitation to a session, and its answer. Neither binds anyone to terms.

use serde::{Deserialize, Serialize};
use serde_json::Value;

use crate::atn::Time;
use crate::jose::{Digest, Embedded, did, json};
use crate::wire::commerce::findings::require;
use crate::wire::commerce::members::{text, time};
use crate::wire::commerce::{Proof, Signed, Violation};

/// The endpoints below `/invitations/{id}`.
pub const ACCEPT: &str = "invitation-accept";
pub const DECLINE: &str = "invitation-decline";
pub const STATUS: &str = "invitation-status";

const BAD_SIGNATURE: &str = "INVITATION_SIGNATURE_INVALID";

pub fn is_named_by(endpoint: &str) -> bool {
    [ACCEPT, DECLINE, STATUS].contains(&endpoint)
}

vocabulary! {
    Status {
        Pending = "pending",
        Accepted = "accepted",
        Declined = "declined",
        Expired = "expired",
    }
}

#[derive(Clone, Serialize, Deserialize)]
pub struct Invitation {
    pub id: String,
    digest: Digest,
    inviter: String,
    /// Whom it went to, or came from.
    pub counterpart: String,
    pub expires_at: Time,
    pub status: Status,
}

fn signature(
    message: &Value,
    [signer, method, member]: [&'static str; 3],
    what: &'static str,
) -> Result<Proof, Violation> {
    let (did, method) = (text(message, signer)?, text(message, method)?);
    require!(did::without_fragment(method) == did, BAD_SIGNATURE, "{method:?} is no key of {did}");
    let signed =
        Embedded::bare_or_der(message, member).map_err(|why| Violation::new(BAD_SIGNATURE, why))?;
    let (did, method) = (did.into(), Some(method.into()));
    Ok(Proof { did, method, signed: Signed::Embedded(signed), what, code: BAD_SIGNATURE })
}

pub fn proof(message: &Value) -> Result<Proof, Violation> {
    let members = ["inviter_did", "inviter_verification_method", "invitation_signature"];
    signature(message, members, "the invitation")
}

pub fn acceptance_proof(message: &Value) -> Result<Proof, Violation> {
    let members = ["acceptor_did", "acceptor_verification_method", "acceptance_signature"];
    signature(message, members, "the invitation's acceptance")
}

/// If a message is a signed acceptance of the invitation `id`, its proof and the rest of it.
pub fn acceptance_in(message: &Value, id: &str) -> Result<Option<(Proof, Value)>, Violation> {
    if message["message_type"] != "invitation_acceptance" {
        return Ok(None);
    }
    require!(message["invitation_id"] == id, "INVALID_REFERENCE", "it accepts another invitation");
    Ok(Some((acceptance_proof(message)?, json::without(message, &["acceptance_signature"]))))
}

impl Invitation {
    pub fn read(message: &Value, counterpart: &str) -> Result<Self, Violation> {
        require!(
            message["message_type"] == "session_invitation",
            "WRONG_MESSAGE_TYPE",
            "expected a session_invitation"
        );
        Ok(Self {
            id: text(message, "invitation_id")?.into(),
            digest: Digest::of(json::canonical(message)),
            inviter: text(message, "inviter_did")?.into(),
            counterpart: counterpart.into(),
            expires_at: time(message, "invitation_expires_at")?,
            status: Status::Pending,
        })
    }

    /// It may be sent again, unchanged, for as long as it is pending.
    pub fn check_sent(&self, known: Option<&Self>, now: Time) -> Result<(), Violation> {
        let known = known.unwrap_or(self);
        require!(
            known.digest == self.digest,
            "INVITATION_ID_CONFLICT",
            "another invitation has this id"
        );
        known.check_answer(Status::Pending, now)
    }

    /// The same answer may pass twice, as it does from the invitee to its own server and on.
    pub fn check_answer(&self, answer: Status, now: Time) -> Result<(), Violation> {
        let Self { status, expires_at, .. } = *self;
        let has_expired =
            status == Status::Expired || (status == Status::Pending && now > expires_at);
        require!(!has_expired, "INVITATION_EXPIRED", "the invitation expired at {expires_at}");
        require!(
            [Status::Pending, answer].contains(&status),
            "INVITATION_ALREADY_ANSWERED",
            "the invitation has been {status}"
        );
        Ok(())
    }

    /// For the `session_init` that names it. Its acceptance need not have crossed the gate.
    pub fn check_opening(&self, init: &Value, now: Time) -> Result<(), Violation> {
        require!(
            init["initiator"]["did"] == self.inviter,
            "SENDER_DID_MISMATCH",
            "the invitation is not the initiator's"
        );
        self.check_answer(Status::Accepted, now)
    }
}
