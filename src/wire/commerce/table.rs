//! What is on the table in a deal, whichever protocol carries it.

use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::findings::require;
use super::{Action, Commitment, Findings, Offer, Violation};
use crate::atn::Time;
use crate::jose::Digest;

/// The most acts in one deal.
pub(super) const MAX_ACTS: usize = 500;

vocabulary! {
    /// Where a negotiation stands, in the words that its guest is told.
    Stage {
        GuestsTurn = "your_turn",
        HostsTurn = "their_turn",
        Paused = "paused_by_their_side",
        Agreed = "agreed",
        Ended = "ended_without_a_deal",
        TimedOut = "timed_out",
    }
}

#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Table {
    pub id: String,
    /// The DIDs of the side that opened the deal and of the side that hosts it.
    pub guest: String,
    pub host: String,
    /// The offer that can be accepted, or that was.
    pub offer: Option<Offer>,
    pub is_agreed: bool,
    /// It has ended without an agreement.
    pub is_closed: bool,
    /// Offers that were answered otherwise than by an acceptance, or ran out.
    pub lapsed: Vec<Digest>,
}

impl Table {
    pub fn has_party(&self, did: &str) -> bool {
        did == self.guest || did == self.host
    }

    pub(super) fn other(&self, did: &str) -> &String {
        if did == self.guest { &self.host } else { &self.guest }
    }

    pub(super) fn put(&mut self, offer: Offer, found: &mut Findings) {
        self.lapse();
        let party = offer.by.clone();
        found.commitments.push(Commitment { action: Action::Offer, party, offer: offer.clone() });
        self.offer = Some(offer);
    }

    pub(super) fn lapse(&mut self) {
        self.lapsed.extend(self.offer.take().as_ref().map(Offer::digest));
    }

    /// The offer stays, since it is what the next message must answer.
    pub(super) fn note_expiry(&mut self) {
        let digest = self.offer.as_ref().map(Offer::digest);
        self.lapsed.extend(digest.filter(|digest| !self.lapsed.contains(digest)));
    }

    /// The offer that `is_named`, if it is the one on the table.
    pub(super) fn named(&self, is_named: impl Fn(&Value) -> bool) -> Result<&Offer, Violation> {
        self.offer.as_ref().filter(|offer| is_named(&offer.message)).ok_or_else(|| {
            let detail = "it names an offer that is not the latest live one that the gate has seen";
            Violation::new("OFFER_HASH_MISMATCH", detail)
        })
    }

    /// Reports that whoever did not make the offer on the table accepts it.
    pub(super) fn note_acceptance(&self, found: &mut Findings) -> Result<(), Violation> {
        let offer = self.named(|_| true)?.clone();
        let party = self.other(&offer.by).clone();
        found.commitments.push(Commitment { action: Action::Accept, party, offer });
        Ok(())
    }

    pub(super) fn accept(&mut self, at: Time, found: &mut Findings) -> Result<(), Violation> {
        let expires_at = self.named(|_| true)?.expires_at;
        require!(at <= expires_at, "OFFER_EXPIRED", "the offer expired at {expires_at}");
        self.is_agreed = true;
        self.note_acceptance(found)
    }

    pub(super) fn close(&mut self) {
        (self.is_closed, self.is_agreed) = (true, false);
        self.lapse();
    }

    pub(super) fn check_open(&self) -> Result<(), Violation> {
        require!(!self.is_agreed, "SESSION_WRONG_STATE", "an offer has already been accepted");
        require!(!self.is_closed, "SESSION_WRONG_STATE", "the negotiation has ended");
        Ok(())
    }
}
