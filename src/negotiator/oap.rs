//! The tools for an OAP negotiation.

use std::time::Duration;

use schemars::JsonSchema;
use serde::Deserialize;
use serde_json::{Map, Value, json};

use super::courier::{Address, Courier};
use super::discovery::Endpoint;
use super::report::{Fault, Outcome, named_offer, next_step, offer_id, quoting};
use super::talks::{self, Followed, HOUR};
use crate::atn::Time;
use crate::atn::url::Url;
use crate::store::Engagement;
use crate::wire::Protocol::{self, Oap};
use crate::wire::commerce::oap::Negotiation;
use crate::wire::commerce::{Deal, OAP_MANIFEST, Stage, pick};

const LONGEST_VALIDITY_MINUTES: u64 = 7 * 24 * 60;

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Open {
    /// The other party's URL, such as https://weather.example
    endpoint: String,
    /// Its DID. Needed only if it publishes no manifest.
    counterparty_did: Option<String>,
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Named {
    negotiation_id: String,
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Read {
    negotiation_id: String,
    /// How long to wait for the other party's answer, up to 45
    wait_seconds: Option<u64>,
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Propose {
    negotiation_id: String,
    /// Such as pricing, scheduling, scope or sla
    category: String,
    /// The terms. Write an amount as a decimal string in the currency's main unit, such as "0.004".
    terms: Map<String, Value>,
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Answer {
    negotiation_id: String,
    /// The other party's latest proposal, as oap_get_negotiation names it
    proposal_id: String,
}

/// The base of a host's routes, and its manifest.
async fn find_host(courier: &Courier<'_>, endpoint: &str) -> Outcome<(String, Outcome)> {
    let Url { origin, path, .. } =
        endpoint.parse().map_err(|why| Fault::Usage(format!("endpoint: {why}")))?;
    let to = Address {
        protocol: Oap,
        url: format!("{origin}/.well-known/{OAP_MANIFEST}"),
        audience: None,
    };
    Ok((format!("{origin}{}", path.as_str().trim_end_matches('/')), courier.get(&to).await))
}

pub async fn discover(courier: &Courier<'_>, args: Endpoint) -> Outcome {
    let (manifest, mandate) = (find_host(courier, &args.endpoint).await?.1?, courier.mandate);
    let ours = json!({
        "your_currency": mandate.currency,
        "your_categories": mandate.listed_types(),
        "terms_are_priced_as": mandate.oap.amount,
    });
    let tool = pick(&manifest["tool"], &["did", "name"]);
    Ok(quoting(ours, json!({"tool": tool, "negotiation": manifest["negotiation"]})))
}

pub async fn open(courier: &Courier<'_>, args: Open) -> Outcome {
    // Reading the manifest is also what has its limits bind the negotiation.
    let (base, manifest) = find_host(courier, &args.endpoint).await?;
    let stated =
        manifest.ok().and_then(|manifest| Some(manifest["tool"]["did"].as_str()?.to_owned()));
    let host = args.counterparty_did.or(stated).ok_or_else(|| {
        Fault::Usage("no manifest with a DID could be read; oap_discover_agent says why, or give counterparty_did".into())
    })?;
    let mut message = json!({"from": courier.signer.did, "to": host});
    if let obligations @ [_, ..] = &courier.mandate.oap.obligations[..] {
        message["ccc"] = json!({"ccc_version": "1.0", "professional_codes": obligations});
    }
    let to = Address { protocol: Oap, url: format!("{base}/oap/negotiation/open"), audience: None };
    let answer = courier.post(&to, message.clone(), HOUR, |_| Ok(message)).await?;
    let engagement = courier.engage(Oap, base, answer, "negotiation_id").await?;
    Ok(Talks::as_stored(courier, engagement).await?.report())
}

type Talks<'a> = talks::Talks<'a, Negotiation>;

impl Followed for Negotiation {
    const PROTOCOL: Protocol = Oap;

    fn of(deal: Deal) -> Outcome<Box<Self>> {
        match deal {
            Deal::Oap(negotiation) => Ok(negotiation),
            Deal::A2cn(_) => Err(Fault::Usage("this is no OAP negotiation".into())),
        }
    }

    fn stage_at(&self, now: Time) -> Stage {
        self.stage(now)
    }

    async fn ask_host(talks: &Talks<'_>) -> Outcome<()> {
        talks.courier.get(&talks.address("")).await.map(drop)
    }
}

impl Talks<'_> {
    fn address(&self, route: &str) -> Address<'static> {
        let Engagement { base, id, .. } = &self.engagement;
        Address {
            protocol: Oap,
            url: format!("{base}/oap/negotiation/{id}{route}"),
            audience: None,
        }
    }

    async fn answer(self, action: &str) -> Outcome<Self> {
        let (courier, negotiation, to) =
            (self.courier, &self.deal, self.address(&format!("/{action}")));
        if let Some(offer) = negotiation.table.offer.as_ref().filter(|_| action == "accept") {
            courier.check_before_signing(&to, offer)?;
        }
        let compose = |now| Ok(negotiation.compose(action, courier.signer, now)?);
        courier.post(&to, negotiation.round().into(), HOUR, compose).await?;
        self.reloaded().await
    }

    fn report(&self) -> Value {
        let (negotiation, table) = (&self.deal, &self.deal.table);
        let mut report = json!({
            "negotiation_id": table.id,
            "state": self.stage(),
            "round": negotiation.round(),
            "max_rounds": negotiation.bounds.max_rounds,
            "next": next_step(self.stage(), ["oap_get_negotiation", "oap_get_agreement"]),
        });
        let Some(offer) = &table.offer else { return report };
        let proposal = pick(&offer.message, &["category", "terms"]);
        report["proposal_id"] = offer_id(offer, "proposal_id").into();
        report["valid_until"] = json!(offer.expires_at);
        if offer.by == table.host {
            return quoting(report, proposal);
        }
        report["your_proposal"] = proposal;
        report
    }
}

pub async fn read(courier: &Courier<'_>, args: Read) -> Outcome {
    Ok(Talks::once_answered(courier, &args.negotiation_id, args.wait_seconds).await?.report())
}

pub async fn propose(courier: &Courier<'_>, args: Propose) -> Outcome {
    let talks = Talks::current(courier, &args.negotiation_id).await?;
    let (negotiation, to) = (&talks.deal, talks.address("/propose"));
    let minutes =
        negotiation.bounds.validity_minutes.unwrap_or(60).clamp(1, LONGEST_VALIDITY_MINUTES);
    let (valid_for, intent) = (
        Duration::from_secs(minutes * 60),
        json!([negotiation.round(), args.category, args.terms]),
    );
    let draft = negotiation.draft(&args.category, args.terms.into(), Time::now() + valid_for);
    courier.check_before_signing(&to, &draft)?;
    courier.post(&to, intent, valid_for, |_| Ok(Negotiation::sign(draft, courier.signer))).await?;
    Ok(Talks::best_known(courier, &args.negotiation_id).await?.report())
}

pub async fn accept(courier: &Courier<'_>, args: Answer) -> Outcome {
    let talks = Talks::current(courier, &args.negotiation_id).await?;
    named_offer(&talks.deal.table, "proposal_id", &args.proposal_id)?;
    // An earlier call may have got through, though its answer did not.
    Ok(if talks.stage() == Stage::Agreed { talks } else { talks.answer("accept").await? }.report())
}

pub async fn reject(courier: &Courier<'_>, args: Answer) -> Outcome {
    let talks = Talks::current(courier, &args.negotiation_id).await?;
    named_offer(&talks.deal.table, "proposal_id", &args.proposal_id)?;
    Ok(talks.answer("reject").await?.report())
}

pub async fn withdraw(courier: &Courier<'_>, args: Named) -> Outcome {
    Ok(Talks::best_known(courier, &args.negotiation_id).await?.answer("withdraw").await?.report())
}

pub async fn agreement(courier: &Courier<'_>, args: Named) -> Outcome {
    let mut talks = Talks::current(courier, &args.negotiation_id).await?;
    if talks.deal.awaits_signature() {
        let is_our_offer =
            talks.deal.table.offer.as_ref().is_some_and(|offer| offer.by == courier.signer.did);
        talks = match is_our_offer {
            true => talks.answer("accept").await?,
            // It is the host's signature that has yet to be seen.
            false => talks.refreshed().await?,
        };
    }
    let negotiation = &talks.deal;
    let whole = negotiation.document.as_ref().filter(|_| !negotiation.awaits_signature());
    let whole = whole.ok_or_else(|| {
        Fault::Usage(format!("no Agreement has both signatures; the state is {}", talks.stage()))
    })?;
    let ours = json!({
        "negotiation_id": negotiation.table.id,
        "state": Stage::Agreed,
        "verified": "Both parties have signed it. The audit log has it.",
    });
    let shown =
        ["agreement_id", "parties", "terms", "effective_from", "effective_until", "metadata"];
    Ok(quoting(ours, pick(whole, &shown)))
}
