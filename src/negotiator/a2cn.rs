//! The tools for an A2CN session, from its start to its record.

use std::time::Duration;

use schemars::JsonSchema;
use serde::Deserialize;
use serde_json::{Map, Value, json};

use super::courier::{Address, Courier};
use super::declared::{declared_mandate, own_name, session_params};
use super::discovery::{Host, check_audience, find_host};
use super::report::{Fault, Outcome, named_offer, next_step, offer_id, quoting};
use super::talks::{self, Followed, HOUR};
use super::terms;
use crate::atn::Time;
use crate::store::Engagement;
use crate::wire::Protocol::{self, A2cn};
use crate::wire::commerce::a2cn::{Move, Session};
use crate::wire::commerce::{Deal, Stage, new_id, pick};

const MOST_PAGES: usize = 50;

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Start {
    /// The other party's URL
    endpoint: String,
    /// Such as saas_renewal or goods_procurement
    deal_type: String,
    /// What the deal is about, in a few words
    subject: Option<String>,
    /// The most offers, counting both sides' (default 10)
    max_rounds: Option<u64>,
    /// The invitation that the other party has accepted, if you sent one
    invitation_id: Option<String>,
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Named {
    pub session_id: String,
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Read {
    session_id: String,
    /// How long to wait for the other party's answer, up to 45
    wait_seconds: Option<u64>,
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Propose {
    session_id: String,
    /// `total_value` is required, in the currency's main unit: "950.00" is 950 dollars, never cents.
    /// Add others as the deal needs, such as seat_count, delivery_days, or line_items with
    /// description, quantity, unit_price and total.
    terms: Map<String, Value>,
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Accept {
    session_id: String,
    /// The other party's latest offer, as a2cn_get_session names it
    offer_id: String,
}

vocabulary! {
    Objection {
        TooHigh = "PRICE_TOO_HIGH",
        TooLow = "PRICE_TOO_LOW",
        Terms = "TERMS_UNACCEPTABLE",
        Mandate = "OUTSIDE_MANDATE",
        Unsaid = "NO_REASON_GIVEN",
    }
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Reject {
    session_id: String,
    /// The other party's latest offer, as a2cn_get_session names it
    offer_id: String,
    reason: Option<Objection>,
}

pub async fn start(courier: &Courier<'_>, args: Start) -> Outcome {
    let Host { base, did, origin, version, .. } = find_host(courier, &args.endpoint).await?;
    check_audience(courier, &did, &origin).await?;
    let to =
        Address { protocol: A2cn, url: format!("{base}/sessions"), audience: Some((&did, None)) };
    courier.check_deal_type(&to, &args.deal_type)?;
    let mut params = session_params(courier, args.max_rounds);
    params["deal_type"] = args.deal_type.as_str().into();
    params["subject"] = args.subject.as_ref().unwrap_or(&args.deal_type).as_str().into();
    let compose = |now| {
        let (signer, name) = (courier.signer, own_name(courier));
        let mut init = json!({
            "message_type": "session_init",
            "message_id": new_id(),
            "protocol_version": version,
            "session_params": params,
            "initiator": {
                "organization_name": courier.mandate.organization.as_ref().unwrap_or(&name),
                "did": signer.did,
                "verification_method": signer.method,
                "agent_id": name,
                "endpoint": name,
            },
            "initiator_mandate": declared_mandate(courier, &args.deal_type, now),
        });
        if let Some(id) = &args.invitation_id {
            init["invitation_id"] = id.as_str().into();
        }
        Ok(init)
    };
    let answer = courier.post(&to, json!([params, args.invitation_id]), HOUR, compose).await?;
    let engagement = courier.engage(A2cn, base, answer, "session_id").await?;
    Ok(Talks::as_stored(courier, engagement).await?.report())
}

pub type Talks<'a> = talks::Talks<'a, Session>;

impl Followed for Session {
    const PROTOCOL: Protocol = A2cn;

    fn of(deal: Deal) -> Outcome<Box<Self>> {
        match deal {
            Deal::A2cn(session) => Ok(session),
            Deal::Oap(_) => Err(Fault::Usage("this is no A2CN session".into())),
        }
    }

    fn stage_at(&self, now: Time) -> Stage {
        self.stage(now)
    }

    async fn ask_host(talks: &Talks<'_>) -> Outcome<()> {
        let (courier, mut route) = (talks.courier, "/messages".to_owned());
        for _ in 0..MOST_PAGES {
            let cursor = courier.get(&talks.address(&route)).await?["next_cursor"].clone();
            match cursor.as_u64().or_else(|| cursor.as_str()?.parse().ok()) {
                Some(last) => route = format!("/messages?after_sequence={last}"),
                None => break,
            }
        }
        courier.get(&talks.address("")).await.map(drop)
    }
}

impl Talks<'_> {
    pub fn address(&self, route: &str) -> Address<'_> {
        let Engagement { base, id, .. } = &self.engagement;
        let audience = Some((&*self.deal.table.host, Some(&**id)));
        Address { protocol: A2cn, url: format!("{base}/sessions/{id}{route}"), audience }
    }

    fn valid_for(&self) -> Duration {
        self.deal.round_timeout().unwrap_or(HOUR).min(HOUR)
    }

    async fn play(self, next: Move, intent: Value) -> Outcome {
        let (courier, session, to) = (self.courier, &self.deal, self.address("/messages"));
        if let Some(offer) = session.offer_in(&next, Time::now()) {
            courier.check_before_signing(&to, &offer)?;
        }
        let compose = |now| Ok(session.compose(next, courier.signer, now)?);
        courier
            .post(&to, json!([session.sequence_number(), intent]), self.valid_for(), compose)
            .await?;
        // The act has been made, whether or not the host's answer can be had just now.
        Ok(Self::best_known(courier, &self.engagement.id).await?.report())
    }

    fn report(&self) -> Value {
        let (table, stage) = (&self.deal.table, self.stage());
        let (round, max_rounds) = self.deal.rounds();
        let mut report = json!({
            "session_id": table.id,
            "state": stage,
            "round": round,
            "max_rounds": max_rounds,
            "next": next_step(stage, ["a2cn_get_session", "a2cn_get_transaction_record"]),
        });
        let Some(offer) = &table.offer else { return report };
        let terms = json!({"terms": terms::from_wire(offer.message["terms"].clone(), self.courier.mandate)});
        report["offer_id"] = offer_id(offer, "message_id").into();
        report["offer_expires_at"] = json!(offer.expires_at);
        if offer.by == table.host {
            return quoting(report, terms);
        }
        report["your_offer"] = terms;
        report
    }
}

pub async fn read(courier: &Courier<'_>, args: Read) -> Outcome {
    Ok(Talks::once_answered(courier, &args.session_id, args.wait_seconds).await?.report())
}

pub async fn offer(courier: &Courier<'_>, args: Propose) -> Outcome {
    let talks = Talks::current(courier, &args.session_id).await?;
    let terms =
        terms::to_wire(args.terms, courier.mandate, talks.deal.version()).map_err(Fault::Usage)?;
    let next = Move::Offer { terms: terms.clone(), valid_for: talks.valid_for() };
    talks.play(next, terms).await
}

pub async fn accept(courier: &Courier<'_>, args: Accept) -> Outcome {
    let talks = Talks::current(courier, &args.session_id).await?;
    named_offer(&talks.deal.table, "message_id", &args.offer_id)?;
    // An earlier call may have got through, though its answer did not.
    if talks.deal.table.is_agreed {
        return Ok(talks.report());
    }
    talks.play(Move::Accept, "accept".into()).await
}

pub async fn reject(courier: &Courier<'_>, args: Reject) -> Outcome {
    let talks = Talks::current(courier, &args.session_id).await?;
    named_offer(&talks.deal.table, "message_id", &args.offer_id)?;
    let reason = args.reason.unwrap_or(Objection::Unsaid).as_str();
    talks.play(Move::Reject { reason }, reason.into()).await
}

pub async fn withdraw(courier: &Courier<'_>, args: Named) -> Outcome {
    // A host whose messages are withheld must not keep the agent from walking away.
    let talks = Talks::best_known(courier, &args.session_id).await?;
    talks.play(Move::Withdraw { reason: "NO_REASON_GIVEN" }, "withdraw".into()).await
}

pub async fn record(courier: &Courier<'_>, args: Named) -> Outcome {
    let talks = Talks::current(courier, &args.session_id).await?;
    // On its way here, the host's record is compared with the gate's.
    courier.get(&talks.address("/record")).await?;
    let session = talks.reloaded().await?.deal;
    let mut record = session.record()?;
    let ours = json!({
        "session_id": session.table.id,
        "record_id": record["record_id"],
        "state": Stage::Agreed,
        "verified": "Both parties have signed, and the host's record equals the gate's. The audit log has all of it.",
        "deal_type": record["deal_type"],
        "fulfillment": session.fulfillment(),
    });
    let theirs = json!({
        "agreed_terms": terms::from_wire(record["agreed_terms"].take(), courier.mandate),
        "counterparty": pick(&record["parties"]["responder"], &["organization_name", "did"]),
        "accepted_at": record["generated_at"],
    });
    Ok(quoting(ours, theirs))
}
