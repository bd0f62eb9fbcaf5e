//! Follows a negotiation through its requests and replies.

use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::Bounds;
use super::signed::{BAD_SIGNATURE, agreement_proofs, is_agreement, is_binding, message_proof};
use crate::atn::Time;
use crate::jose::{Digest, json};
use crate::wire::commerce::findings::require;
use crate::wire::commerce::members::{gather, number, text, time};
use crate::wire::commerce::table::MAX_ACTS;
use crate::wire::commerce::{
    Evidence, Findings, Offer, Reply, Request, Stage, Table, Violation, holds_commitment,
};

pub(in crate::wire::commerce) fn check_outside(request: &Request) -> Result<(), Violation> {
    if request.opens() {
        let (from, to) = (text(&request.body, "from")?, text(&request.body, "to")?);
        require!(from != to, Violation::INVALID, "the two parties are one");
    }
    Ok(())
}

#[derive(Clone, Serialize, Deserialize)]
pub struct Negotiation {
    pub table: Table,
    pub(super) round: u64,
    /// The id of each proposal, and the digest of what its author signed.
    proposals: Vec<(String, Digest)>,
    /// The one Agreement that the acceptance led to, and whether both have signed it.
    agreement: Option<(Value, bool)>,
    /// That Agreement, with the signatures that it has so far.
    #[serde(default)]
    pub document: Option<Value>,
    #[serde(default)]
    pub bounds: Bounds,
}

impl Negotiation {
    pub(in crate::wire::commerce) fn open(
        request: &Request,
        reply: &Value,
        bounds: Bounds,
    ) -> Result<Self, Violation> {
        let table = Table {
            id: text(reply, "negotiation_id")?.into(),
            guest: text(&request.body, "from")?.into(),
            host: text(&request.body, "to")?.into(),
            ..Table::default()
        };
        let bounds = bounds.inheriting(&request.body).inheriting(reply);
        Ok(Self { table, round: 0, proposals: Vec::new(), agreement: None, document: None, bounds })
    }

    pub fn round(&self) -> u64 {
        self.round
    }

    /// Whether one party has accepted, and its Agreement lacks the other's signature.
    pub fn awaits_signature(&self) -> bool {
        matches!(self.agreement, Some((_, false)))
    }

    pub fn stage(&self, now: Time) -> Stage {
        match &self.table.offer {
            _ if self.table.is_agreed => Stage::Agreed,
            _ if self.table.is_closed => Stage::Ended,
            Some(offer) if now > offer.expires_at => Stage::TimedOut,
            Some(offer) if offer.by == self.table.guest => Stage::HostsTurn,
            _ => Stage::GuestsTurn,
        }
    }

    pub(in crate::wire::commerce) fn request(
        &mut self,
        request: &Request,
        found: &mut Findings,
    ) -> Result<(), Violation> {
        if request.is_read {
            return Ok(());
        }
        let (message, endpoint) = (&request.body, &*request.endpoint);
        let draft = message.get("agreement").filter(|_| endpoint == "accept");
        let rest = json::without(message, &[if draft.is_some() { "agreement" } else { "" }]);
        let mut members = rest.as_object().into_iter().flatten();
        require!(
            !members.any(|(_, member)| holds_commitment(member))
                && (endpoint == "propose" || !is_binding(message)),
            Violation::INVALID,
            "a proposal is sent alone, to /propose"
        );
        if endpoint == "propose" {
            return self.propose(message, Some(found.now), found);
        }

        // Without its name, a signed rejection would be a signed acceptance too.
        let may_be_unnamed = endpoint == "accept" || message["proposal_id"].is_null();
        require!(
            message.get("action").map_or(may_be_unnamed, |action| action == endpoint),
            Violation::INVALID,
            "it must hold, and sign, \"action\": {endpoint:?}"
        );
        let sender = self.sender(message, found)?;
        // The host has accepted this party's proposal, and its Agreement lacks the second signature.
        if let (Some(draft), Some((_, false))) = (draft, &self.agreement)
            && let Some(offer) = self.table.offer.as_ref().filter(|offer| offer.by == sender)
        {
            found.countersigned_expiry = Some(offer.expires_at);
            return self.agree(draft, false, found);
        }
        self.table.check_open()?;
        if endpoint != "withdraw" {
            let offer = self.table.named(|offer| offer["proposal_id"] == message["proposal_id"])?;
            require!(
                offer.by != sender,
                "NOT_YOUR_TURN",
                "a proposal is answered by the other party"
            );
        }
        if endpoint != "accept" {
            self.table.close();
            return Ok(());
        }
        self.table.accept(found.now, found)?;
        draft.map_or(Ok(()), |draft| self.agree(draft, true, found))
    }

    pub(in crate::wire::commerce) fn reply(
        &mut self,
        request: &Request,
        reply: &Reply,
        found: &mut Findings,
    ) -> Result<(), Violation> {
        let revealed = gather(reply.body, &is_binding);
        let (agreements, mut proposals): (Vec<_>, Vec<_>) =
            revealed.into_iter().partition(|shown| is_agreement(shown));
        proposals.sort_by_key(|proposal| proposal["round"].as_u64());
        for proposal in proposals {
            if !self.proposals.iter().any(|(_, digest)| *digest == signed_part(proposal)) {
                self.propose(proposal, None, found)?;
            }
        }
        let answers_acceptance = reply.is_success && request.endpoint == "accept";
        require!(
            !answers_acceptance || !agreements.is_empty(),
            Violation::INVALID,
            "an acceptance is answered with the Agreement"
        );
        for agreement in agreements {
            self.agree(agreement, !answers_acceptance, found)?;
        }
        match reply.body["state"].as_str().filter(|_| reply.is_success && !self.table.is_agreed) {
            // To say so is to tell the other side that its proposal is accepted.
            Some("ACCEPTED") if reply.is_ours => self.table.note_acceptance(found)?,
            Some("REJECTED" | "WITHDRAWN" | "EXPIRED") => self.table.close(),
            _ => {}
        }
        Ok(())
    }

    fn sender<'a>(&self, message: &'a Value, found: &mut Findings) -> Result<&'a str, Violation> {
        require!(
            text(message, "negotiation_id")? == self.table.id,
            "SESSION_ID_MISMATCH",
            "it is for another negotiation"
        );
        let sender = text(message, "from")?;
        require!(self.table.has_party(sender), "UNAUTHORIZED_SENDER", "{sender} is no party");
        found.proofs.push(message_proof(message)?);
        Ok(sender)
    }

    /// A proposal from the history says nothing of when it was made, and has no `now`.
    fn propose(
        &mut self,
        message: &Value,
        now: Option<Time>,
        found: &mut Findings,
    ) -> Result<(), Violation> {
        self.table.check_open()?;
        let (sender, id) = (self.sender(message, found)?, text(message, "proposal_id")?);
        require!(
            message["to"] == *self.table.other(sender),
            "UNAUTHORIZED_SENDER",
            "it is not to the other party"
        );
        let live = self.table.offer.as_ref();
        require!(
            live.is_none_or(|standing| standing.by != sender),
            "NOT_YOUR_TURN",
            "the parties take turns; if the other has answered, fetch the history first"
        );
        require!(
            message["previous_proposal_id"]
                == *live.map_or(&Value::Null, |standing| &standing.message["proposal_id"]),
            "SEQUENCE_ERROR",
            "previous_proposal_id does not name the latest proposal that the gate has seen"
        );
        let round = number(message, "round")?;
        require!(round > self.round, "SEQUENCE_ERROR", "the round must be above {}", self.round);
        require!(
            self.proposals.iter().all(|(seen, _)| seen != id),
            "SEQUENCE_ERROR",
            "an earlier proposal has this id"
        );
        require!(
            self.proposals.len() < MAX_ACTS,
            "ROUND_LIMIT_EXCEEDED",
            "a negotiation has {MAX_ACTS} proposals at most"
        );
        let expires_at = time(message, "valid_until")?;
        let earliest = live.map_or(expires_at, |standing| standing.expires_at.min(expires_at));
        require!(
            now.is_none_or(|now| now <= earliest),
            "OFFER_EXPIRED",
            "the negotiation expired at {earliest}"
        );
        require!(message["terms"].is_object(), Violation::INVALID, "terms is not an object");

        let deal_type = text(message, "category")?.to_owned();
        self.bounds.check_proposal(&deal_type, round)?;
        self.table.put(
            Offer { by: sender.into(), deal_type, message: message.clone(), expires_at },
            found,
        );
        self.proposals.push((id.into(), signed_part(message)));
        self.round = round;
        Ok(())
    }

    /// The Agreement may be the first that we see of the host's acceptance.
    fn agree(
        &mut self,
        agreement: &Value,
        may_be_draft: bool,
        found: &mut Findings,
    ) -> Result<(), Violation> {
        const CODE: &str = "INVALID_RECORD_HASH";
        let proofs = agreement_proofs(agreement, may_be_draft)?;
        let offer = self.table.named(|offer| json::same(&offer["terms"], &agreement["terms"]));
        let offer = offer.map_err(|_| {
            Violation::new(CODE, "the agreement's terms are not the latest proposal's")
        })?;
        let has_party = |did: &String| {
            agreement["parties"].as_array().is_some_and(|all| all.iter().any(|party| party == did))
        };
        require!(
            text(agreement, "negotiation_id")? == self.table.id
                && has_party(&self.table.guest)
                && has_party(&self.table.host),
            CODE,
            "the agreement is for another negotiation"
        );
        require!(
            proofs.iter().any(|proof| proof.did != offer.by),
            BAD_SIGNATURE,
            "the accepting party has not signed the agreement"
        );
        self.bounds.check_flags(agreement)?;
        let (hash, is_whole) = (&agreement["agreement_hash"], proofs.len() == 2);
        require!(
            self.agreement.as_ref().is_none_or(|(agreed, _)| agreed == hash),
            CODE,
            "another agreement has been signed"
        );

        if !self.table.is_agreed {
            self.table.note_acceptance(found)?;
            self.table.is_agreed = true;
        }
        if self.agreement.as_ref().is_none_or(|(_, was_whole)| !was_whole) {
            found.evidence.extend(is_whole.then(|| Evidence::Agreement(agreement.clone())));
            self.agreement = Some((hash.clone(), is_whole));
            self.document = Some(agreement.clone());
        }
        found.proofs.extend(proofs);
        Ok(())
    }
}

fn signed_part(proposal: &Value) -> Digest {
    Digest::of(json::canonical(&json::without(proposal, &["signature"])))
}
