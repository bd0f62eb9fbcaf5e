//! What a commitment is worth, what it counts towards the total, and whether it needs a person.

use super::negotiation::Negotiation;
use crate::atn::Time;
use crate::decide::{self, Refusal};
use crate::gate::approval;
use crate::gate::context::RequestContext;
use crate::jose::{Digest, json};
use crate::policy::{Act, Mandate, Policy, Sum};
use crate::store::{Approval, LOCK_LIFE, Stake};
use crate::wire::commerce::concordia::Question;
use crate::wire::commerce::{Action, Commitment};

/// A commitment on our side, inside the mandate.
pub(super) struct Priced<'a> {
    pub commitment: &'a Commitment,
    pub mandate: &'a Mandate,
    pub amount: Sum,
    /// If `human_approval` has yet to be met for it: that precondition's issuer.
    precondition: Option<Option<String>>,
}

impl Negotiation<'_> {
    pub(super) fn price<'c>(
        &self,
        ctx: &mut RequestContext<'_>,
        policy: &'c Policy,
        commitment: &'c Commitment,
    ) -> Result<Priced<'c>, Refusal> {
        if !self.is_host {
            self.gate.scope(&ctx.in_force()).check_commitment(commitment)?;
        }
        let (mandate, amount) = decide::check_mandate(policy, self.protocol, &commitment.offer)?;
        // A request that its route showed to be a commitment has been approved as a request.
        let act = [Act::commitment(commitment.action, None)];
        let is_unasked =
            self.session.is_some() && (self.is_host || !ctx.info.acts.contains(&act[0]));
        let precondition = decide::needs_person(policy, &act).pop().filter(|_| is_unasked);
        Ok(Priced {
            commitment,
            mandate,
            amount,
            precondition: precondition.map(|(_, issuer)| issuer),
        })
    }

    pub(super) fn stake(
        &self,
        deal: Digest,
        Priced { commitment, mandate, amount, .. }: &Priced,
    ) -> Stake {
        let (offer, is_firm) = (&commitment.offer, commitment.action == Action::Accept);
        let until = match (is_firm, self.is_host) {
            (true, _) => Time::now() + mandate.period(),
            // We will see an acceptance in time, or refuse it.
            (false, true) => offer.expires_at + LOCK_LIFE.min(mandate.period()),
            // The host may accept without our ever hearing of it.
            (false, false) => offer.expires_at + mandate.period(),
        };
        Stake { deal, offer: offer.digest(), amount: *amount, is_firm, until }
    }

    /// The question to ask, and the name under which its approval is remembered.
    pub(super) async fn first_unapproved(
        &self,
        deal: Digest,
        id: &str,
        priced: &[Priced<'_>],
    ) -> Result<Option<(Approval, Digest)>, Refusal> {
        let store = &self.gate.store;
        for item in priced {
            let Priced {
                commitment: Commitment { action, party, offer },
                mandate,
                amount,
                precondition,
            } = item;
            let (threshold_crossed, issuer) = match (
                mandate
                    .limits(&offer.deal_type)
                    .approval_above
                    .filter(|threshold| amount > threshold),
                precondition,
            ) {
                (Some(threshold), _) => (mandate.spell(threshold), None),
                (None, Some(issuer)) => ("human_approval".into(), issuer.clone()),
                (None, None) => continue,
            };
            let cleared = Digest::of(json::canonical(&(deal, action, offer.digest())));
            if store.is_cleared(cleared).await? {
                continue;
            }
            // Nobody is troubled for what could not go ahead anyway.
            store.raise_stake(mandate, self.stake(deal, item), true).await?;
            let amount = mandate.spell(*amount);
            let summary = format!("{action} {amount} for {}", offer.deal_type);
            let question = Question {
                subject: offer.message.clone(),
                amount,
                threshold_crossed,
                mandate: Some(mandate.reference(&offer.deal_type)),
                session: format!("urn:{}:session:{id}", self.protocol),
            };
            let approval =
                approval::pending(&self.gate.policy, question, summary, self.counterpart.clone());
            return Ok(Some((
                Approval { party: Some(party.clone()), issuer, ..approval },
                cleared,
            )));
        }
        Ok(None)
    }
}
