//! The tools for an A2CN session, from discovery to its record.

use std::time::Duration;

use schemars::JsonSchema;
use serde::Deserialize;
use serde_json::{Map, Value, json};
use tokio::time::Instant;

use super::courier::{Address, Courier, keeps_waiting};
use super::report::{Fault, Outcome, named_offer, next_step, offer_id, quoting};
use super::terms;
use crate::atn::Time;
use crate::atn::url::{Origin, Url};
use crate::jose::did;
use crate::store::Engagement;
use crate::wire::Protocol::A2cn;
use crate::wire::commerce::a2cn::{Move, Session, Version};
use crate::wire::commerce::{Deal, MAX_EXACT, Stage, new_id, pick};

/// The longest round that A2CN allows.
pub const HOUR: Duration = Duration::from_secs(3600);
const MOST_PAGES: usize = 50;

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Endpoint {
    /// The other party's URL, such as https://seller.example
    pub endpoint: String,
}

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

/// A host, as its discovery document describes it.
pub struct Host {
    pub base: String,
    did: String,
    /// Where the document was found.
    origin: Origin,
    pub version: Version,
    document: Value,
}

pub async fn find_host(courier: &Courier<'_>, endpoint: &str) -> Outcome<Host> {
    let given: Url = endpoint.parse().map_err(|why| Fault::Usage(format!("endpoint: {why}")))?;
    let (origin, path) = (&given.origin, given.path.as_str().trim_end_matches('/'));
    let at = |path: &str| Address {
        protocol: A2cn,
        url: format!("{origin}{path}/.well-known/a2cn-agent"),
        audience: None,
    };
    let path = path.trim_end_matches("/.well-known/a2cn-agent");
    let document = match courier.get(&at(path)).await {
        Err(_) if !path.is_empty() => courier.get(&at("")).await,
        found => found,
    }?;
    let unusable =
        |why: &str| Fault::Host(why.into(), pick(&document, &["a2cn_version", "agent_did"]));
    // A release such as 0.3.2 speaks the wire version 0.3.
    let numbers: Vec<_> =
        document["a2cn_version"].as_str().unwrap_or_default().split('.').take(2).collect();
    let version = numbers.join(".").parse().ok();
    let version = version.ok_or_else(|| unusable("the host speaks neither A2CN 0.2 nor 0.3"))?;
    let did =
        document["agent_did"].as_str().ok_or_else(|| unusable("the host names no DID"))?.into();
    let stated = document["endpoint"].as_str().and_then(|url| url.parse::<Url>().ok());
    let base = match stated.filter(|_| path.is_empty()) {
        Some(url) => format!("{}{}", url.origin, url.path.as_str().trim_end_matches('/')),
        None => format!("{origin}{path}"),
    };
    Ok(Host { base, did, origin: given.origin, version, document })
}

/// A token for one host must not go to another, which could use it there. A `did:web` says where it
/// is at home. Any other DID stays with the host that first gave it.
async fn check_audience(courier: &Courier<'_>, did: &str, at: &Origin) -> Outcome<()> {
    let (policy, host) = (&courier.gate.policy, at.host.to_string());
    let has_copy = policy.did_documents.iter().any(|document| document["id"] == did);
    let is_its_own = match did::web_url(did).and_then(|url| url.parse::<Url>().ok()) {
        Some(home) if format!(".{host}").ends_with(&format!(".{}", home.origin.host)) => true,
        Some(_) if !has_copy => false,
        _ => courier.gate.store.claim_did(did, &host).await?,
    };
    let why = "the host names a DID that belongs to another host; ask at the DID's own address";
    if is_its_own { Ok(()) } else { Err(Fault::Host(why.into(), json!({"agent_did": did}))) }
}

pub async fn discover(courier: &Courier<'_>, args: Endpoint) -> Outcome {
    let Host { version, document, .. } = find_host(courier, &args.endpoint).await?;
    let ours = json!({"a2cn_version": version, "your_currency": courier.mandate.currency, "your_deal_types": courier.mandate.listed_types()});
    Ok(quoting(
        ours,
        pick(&document, &["agent_did", "agent_id", "organization", "deal_types", "endpoint"]),
    ))
}

pub fn session_params(courier: &Courier, max_rounds: Option<u64>) -> Value {
    json!({
        "currency": courier.mandate.currency,
        "max_rounds": max_rounds.unwrap_or(10),
        "session_timeout_seconds": 86_400,
        "round_timeout_seconds": HOUR.as_secs(),
    })
}

/// The agent's id, which also stands for its endpoint.
pub fn own_name(courier: &Courier) -> String {
    courier.gate.policy.agent.id.as_ref().map_or(&*courier.signer.did, |id| id.as_str()).into()
}

/// The mandate that the host is told of. The real ceiling would give the owner's price away.
pub fn declared_mandate(courier: &Courier, deal_type: &str, now: Time) -> Value {
    let (mandate, did) = (courier.mandate, &courier.signer.did);
    let ceiling = mandate.in_minor_units(mandate.limits(deal_type).max_commitment);
    let mut declared = json!({
        "mandate_type": "declared",
        "agent_id": own_name(courier),
        "principal_organization": mandate.organization.as_ref().unwrap_or(did),
        "principal_did": did,
        "authorized_deal_types": [deal_type],
        "max_commitment_value": ceiling.filter(|_| mandate.disclose).unwrap_or(MAX_EXACT).min(MAX_EXACT),
        "max_commitment_currency": mandate.currency,
        "valid_from": (now - HOUR).whole_seconds(),
        "valid_until": (now + HOUR * 48).whole_seconds(),
    });
    if let Some(id) = &mandate.id {
        declared["mandate_id"] = id.as_str().into();
    }
    declared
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

/// One session, as the gate last saw it.
pub struct Talks<'a> {
    pub courier: &'a Courier<'a>,
    engagement: Engagement,
    pub session: Box<Session>,
}

impl<'a> Talks<'a> {
    async fn as_stored(courier: &'a Courier<'a>, engagement: Engagement) -> Outcome<Self> {
        match courier.deal(&engagement).await? {
            Deal::A2cn(session) => Ok(Self { courier, engagement, session }),
            Deal::Oap(_) => Err(Fault::Usage("this is no A2CN session".into())),
        }
    }

    /// With all that the host has done since.
    pub async fn current(courier: &'a Courier<'a>, id: &str) -> Outcome<Self> {
        let talks = Self::as_stored(courier, courier.find(A2cn, id).await?).await?;
        if matches!(talks.session.stage(Time::now()), Stage::Agreed | Stage::Ended) {
            return Ok(talks);
        }
        let mut route = "/messages".to_owned();
        for _ in 0..MOST_PAGES {
            let cursor = courier.get(&talks.address(&route)).await?["next_cursor"].clone();
            match cursor.as_u64().or_else(|| cursor.as_str()?.parse().ok()) {
                Some(last) => route = format!("/messages?after_sequence={last}"),
                None => break,
            }
        }
        courier.get(&talks.address("")).await?;
        talks.reloaded().await
    }

    pub async fn reloaded(self) -> Outcome<Self> {
        Self::as_stored(self.courier, self.engagement).await
    }

    pub fn address(&self, route: &str) -> Address<'_> {
        let Engagement { base, id, .. } = &self.engagement;
        let audience = Some((&*self.session.table.host, Some(&**id)));
        Address { protocol: A2cn, url: format!("{base}/sessions/{id}{route}"), audience }
    }

    fn valid_for(&self) -> Duration {
        self.session.round_timeout().unwrap_or(HOUR).min(HOUR)
    }

    async fn play(self, next: Move, intent: Value) -> Outcome {
        let (courier, session, to) = (self.courier, &self.session, self.address("/messages"));
        if let Some(offer) = session.offer_in(&next, Time::now()) {
            courier.check_before_signing(&to, &offer)?;
        }
        let compose = |now| Ok(session.compose(next, courier.signer, now)?);
        courier
            .post(&to, json!([session.sequence_number(), intent]), self.valid_for(), compose)
            .await?;
        // The act has been made, whether or not the host's answer can be had just now.
        let talks = match Self::current(courier, &self.engagement.id).await {
            Ok(talks) => talks,
            Err(_) => self.reloaded().await?,
        };
        Ok(talks.report())
    }

    fn report(&self) -> Value {
        let (table, stage) = (&self.session.table, self.session.stage(Time::now()));
        let (round, max_rounds) = self.session.rounds();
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
    let since = Instant::now();
    loop {
        let talks = Talks::current(courier, &args.session_id).await?;
        if !keeps_waiting(talks.session.stage(Time::now()), since, args.wait_seconds).await {
            return Ok(talks.report());
        }
    }
}

pub async fn offer(courier: &Courier<'_>, args: Propose) -> Outcome {
    let talks = Talks::current(courier, &args.session_id).await?;
    let terms = terms::to_wire(args.terms, courier.mandate, talks.session.version())
        .map_err(Fault::Usage)?;
    let next = Move::Offer { terms: terms.clone(), valid_for: talks.valid_for() };
    talks.play(next, terms).await
}

pub async fn accept(courier: &Courier<'_>, args: Accept) -> Outcome {
    let talks = Talks::current(courier, &args.session_id).await?;
    named_offer(&talks.session.table, "message_id", &args.offer_id)?;
    // An earlier call may have got through, though its answer did not.
    if talks.session.table.is_agreed {
        return Ok(talks.report());
    }
    talks.play(Move::Accept, "accept".into()).await
}

pub async fn reject(courier: &Courier<'_>, args: Reject) -> Outcome {
    let talks = Talks::current(courier, &args.session_id).await?;
    named_offer(&talks.session.table, "message_id", &args.offer_id)?;
    let reason = args.reason.unwrap_or(Objection::Unsaid).as_str();
    talks.play(Move::Reject { reason }, reason.into()).await
}

pub async fn withdraw(courier: &Courier<'_>, args: Named) -> Outcome {
    // A host whose messages are withheld must not keep the agent from walking away.
    let talks = match Talks::current(courier, &args.session_id).await {
        Ok(talks) => talks,
        Err(_) => Talks::as_stored(courier, courier.find(A2cn, &args.session_id).await?).await?,
    };
    talks.play(Move::Withdraw { reason: "NO_REASON_GIVEN" }, "withdraw".into()).await
}

pub async fn record(courier: &Courier<'_>, args: Named) -> Outcome {
    let talks = Talks::current(courier, &args.session_id).await?;
    // On its way here, the host's record is compared with the gate's.
    courier.get(&talks.address("/record")).await?;
    let session = talks.reloaded().await?.session;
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
