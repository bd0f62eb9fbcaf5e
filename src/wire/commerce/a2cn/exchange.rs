//! Takes a session's requests and replies in turn, and applies the acts in them.

use serde_json::Value;

use super::act::Kind;
use super::{Act, Session, is_act, record, token};
use crate::atn::Time;
use crate::wire::commerce::findings::require;
use crate::wire::commerce::members::{gather, number, text, time};
use crate::wire::commerce::table::MAX_ACTS;
use crate::wire::commerce::{
    Evidence, Findings, Offer, Reply, Request, Stage, Violation, holds_commitment,
};

impl Session {
    pub(in crate::wire::commerce) fn request(
        &mut self,
        request: &Request,
        found: &mut Findings,
    ) -> Result<(), Violation> {
        let sender = token::check(request, Some(&self.table), found)?;
        let body = &request.body;
        let mut members = body.as_object().into_iter().flatten();
        require!(
            !members.any(|(_, member)| holds_commitment(member))
                && (request.endpoint == "messages" || !is_act(body)),
            Violation::INVALID,
            "an act is sent alone, to /messages"
        );
        let is_party = self.table.has_party(&sender);
        match &*request.endpoint {
            "approval-receipt" => return self.release(body, &sender, found),
            "dispute-resolved" if body["resolver_did"] == sender => {}
            _ => require!(is_party, "NOT_SESSION_PARTY", "{sender} is no party to the session"),
        }
        if request.is_read {
            return Ok(());
        }
        if request.endpoint != "messages" {
            return self.follow_up(&request.endpoint, body, found);
        }

        if body["message_type"] == "timeout_notification" {
            return self.check_notification(body, found.now);
        }
        let act = Act::read(body, self.version)?;
        require!(act.sender == sender, "SENDER_DID_MISMATCH", "the token is not the sender's");
        // The host answers a repeated id without reading on, so the content must be the same too.
        if self.acts.contains(&(act.hash.clone(), act.id.into())) {
            return Ok(());
        }
        require!(
            found.now <= self.deadline && !is_dead_end(&self.reported),
            "SESSION_WRONG_STATE",
            "the session has timed out or ended"
        );
        require!(
            self.paused_on.is_none() || act.kind == Kind::Withdrawal,
            "SESSION_WRONG_STATE",
            "the session awaits an approval receipt"
        );
        // An offer's own expiry is the more telling fault.
        let timeliness = self.check_round_timeout(found.now);
        self.apply(&act, found.now, found)?;
        if act.kind == Kind::Withdrawal { Ok(()) } else { timeliness }
    }

    pub(in crate::wire::commerce) fn reply(
        &mut self,
        request: &Request,
        reply: &Reply,
        found: &mut Findings,
    ) -> Result<(), Violation> {
        let mut revealed = gather(reply.body, &is_act);
        // The two acts in a record are not whole messages, and are judged with it.
        let records = gather(reply.body, &record::is_record);
        revealed.retain(|act| !records.iter().any(|shown| record::holds(shown, act)));
        revealed.sort_by_key(|act| act["sequence_number"].as_u64());
        for message in revealed {
            self.reveal(message, found)?;
        }
        if reply.is_success {
            require!(
                request.is_subject_of(reply.body),
                "SESSION_ID_MISMATCH",
                "it is about another session"
            );
            self.note_state(reply, found)?;
            require!(
                request.endpoint != "record" || !records.is_empty(),
                "INVALID_RECORD_HASH",
                "the reply is no transaction record"
            );
        }
        for record in records {
            self.compare(record, found)?;
        }
        if self.table.is_agreed && self.paused_on.is_none() && !self.is_recorded {
            self.is_recorded = true;
            let record = self.record()?;
            let agreed = Evidence::Agreed(self.summary(&record));
            found.evidence.splice(..0, [Evidence::Record(record), agreed]);
        }
        if reply.is_success && request.endpoint == "fulfillment-attestation" {
            self.check_attestation(reply.body, found)?;
        }
        Ok(())
    }

    /// Takes in an act from the host's history. It is judged at the time that it states.
    pub(super) fn reveal(
        &mut self,
        message: &Value,
        found: &mut Findings,
    ) -> Result<(), Violation> {
        let act = Act::read(message, self.version)?;
        if self.acts.iter().any(|(hash, _)| *hash == act.hash) {
            return Ok(());
        }
        self.apply(&act, time(message, "timestamp")?, found)
    }

    fn apply(&mut self, act: &Act, at: Time, found: &mut Findings) -> Result<(), Violation> {
        let (message, sender, due) = (act.message, act.sender, self.acts.len() as u64 + 1);
        require!(
            message["session_id"] == self.table.id,
            "SESSION_ID_MISMATCH",
            "it is for another session"
        );
        // An acceptance that awaits approval can still be walked away from.
        if act.kind != Kind::Withdrawal || self.paused_on.is_none() {
            self.table.check_open()?;
        }
        require!(self.table.has_party(sender), "UNAUTHORIZED_SENDER", "{sender} is no party");
        require!(
            sender == self.turn || act.kind == Kind::Withdrawal,
            "NOT_YOUR_TURN",
            "it is the turn of {}; if it has acted, list the messages first",
            self.turn
        );
        require!(
            number(message, "sequence_number")? == due,
            "SEQUENCE_ERROR",
            "the sequence_number due is {due}"
        );
        require!(
            self.acts.len() < MAX_ACTS,
            "ROUND_LIMIT_EXCEEDED",
            "a session has {MAX_ACTS} acts at most"
        );
        require!(
            self.acts.iter().all(|(_, id)| id != act.id),
            Violation::INVALID,
            "an earlier act has this message_id"
        );
        found.proofs.extend(act.proof()?);

        let is_answer = matches!(act.kind, Kind::Acceptance | Kind::Rejection);
        require!(
            !is_answer || message["round_number"] == self.round,
            "SESSION_WRONG_STATE",
            "the round is {}",
            self.round
        );
        match act.kind {
            Kind::Offer | Kind::Counteroffer => self.offer(act, at, found)?,
            Kind::Acceptance => {
                self.table.named(|offer| {
                    offer["message_id"] == message["accepted_offer_id"]
                        && offer["protocol_act_hash"] == message["accepted_protocol_act_hash"]
                })?;
                self.table.accept(at, found)?;
                self.acceptance = Some(message.clone());
            }
            Kind::Rejection => {
                self.table.named(|offer| offer["message_id"] == message["rejected_offer_id"])?;
                self.table.lapse();
                self.table.is_closed = self.round >= self.max_rounds();
            }
            Kind::Withdrawal => {
                self.table.close();
                self.paused_on = None;
            }
        }
        self.round_started = Some(at.min(found.now));
        self.acts.push((act.hash.clone(), act.id.into()));
        Ok(())
    }

    fn offer(&mut self, act: &Act, at: Time, found: &mut Findings) -> Result<(), Violation> {
        let (message, round, most) = (act.message, self.round + 1, self.max_rounds());
        let due = if round == 1 { Kind::Offer } else { Kind::Counteroffer };
        require!(
            act.kind == due,
            "WRONG_MESSAGE_TYPE",
            "round {round} takes the message_type {due}"
        );
        require!(
            message["round_number"] == round,
            "SESSION_WRONG_STATE",
            "the round due is {round}"
        );
        require!(round <= most, "ROUND_LIMIT_EXCEEDED", "the session has {most} rounds");
        let expires_at = time(message, "expires_at")?;
        require!(at <= expires_at, "OFFER_EXPIRED", "the offer expired at {expires_at}");

        let params = self.params();
        let offer = Offer {
            by: act.sender.into(),
            deal_type: text(params, "deal_type")?.into(),
            message: message.clone(),
            expires_at: expires_at.min(self.deadline),
        };
        for name in ["currency", "deal_type", "basis"] {
            let stated = offer.term(&[name]).map_err(Violation::invalid)?;
            require!(
                stated.is_null() || params[name].is_null() || *stated == params[name],
                "SESSION_PARAM_CHANGED",
                "the session's {name} is {}",
                params[name]
            );
        }
        self.table.put(offer, found);
        if round == 1 {
            self.first_offer_at = message["timestamp"].clone();
        }
        self.offer_hashes.push(act.hash.clone());
        (self.round, self.turn) = (round, self.table.other(act.sender).clone());
        Ok(())
    }

    fn note_state(&mut self, reply: &Reply, found: &mut Findings) -> Result<(), Violation> {
        let body = reply.body;
        let Some(state) = body["state"].as_str().or(body["session_outcome"].as_str()) else {
            return Ok(());
        };
        let is_level =
            body["sequence_number"].as_u64().is_none_or(|number| number <= self.acts.len() as u64);
        let awaited = body["approval_pending_offer_hash"].as_str().unwrap_or_default();
        if self.paused_on.is_some() {
            // A pause uses up nobody's round.
            self.round_started = Some(found.now);
        }
        self.paused_on =
            (state == "AWAITING_HUMAN_APPROVAL" && !self.is_recorded).then(|| awaited.into());
        self.reported = state.into();

        if state == "COMPLETED" && !self.table.is_agreed && reply.is_ours {
            // To say so is to tell the other side that its offer is accepted.
            let latest = &body["latest_offer_hash"];
            self.table.named(|offer| latest.is_null() || offer["protocol_act_hash"] == *latest)?;
            self.table.note_acceptance(found)?;
        } else if is_dead_end(state) && is_level && !self.is_recorded {
            self.table.close();
        } else if state == "NEGOTIATING"
            && is_level
            && !self.table.is_agreed
            && self.table.offer.as_ref().is_some_and(|offer| found.now > offer.expires_at)
        {
            self.table.note_expiry();
        }
        Ok(())
    }

    pub fn stage(&self, now: Time) -> Stage {
        match () {
            () if self.paused_on.is_some() => Stage::Paused,
            () if self.table.is_agreed => Stage::Agreed,
            () if self.table.is_closed || is_dead_end(&self.reported) => Stage::Ended,
            () if now > self.deadline || self.check_round_timeout(now).is_err() => Stage::TimedOut,
            () if self.turn == self.table.guest => Stage::GuestsTurn,
            () => Stage::HostsTurn,
        }
    }
}

fn is_dead_end(state: &str) -> bool {
    matches!(state, "REJECTED_FINAL" | "WITHDRAWN" | "TIMED_OUT" | "IMPASSE" | "ERROR")
}
