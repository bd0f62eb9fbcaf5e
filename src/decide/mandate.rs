//! Whether a commitment is inside the owner's mandate, and whether it needs a person.

use rust_decimal::Decimal;
use serde_json::Value;

use super::{Code, Refusal, Scope, check_act};
use crate::atn::{Capability, Need};
use crate::policy::{Act, Mandate, Policy, Sum, issuer_did};
use crate::wire::Protocol;
use crate::wire::commerce::{Commitment, Offer};

/// The largest whole number that canonical JSON, and so a signature, holds exactly.
const MAX_EXACT: u64 = (1 << 53) - 1;

/// Returns what the commitment is worth.
pub fn check_mandate<'a>(
    policy: &'a Policy,
    protocol: Protocol,
    offer: &Offer,
) -> Result<(&'a Mandate, Sum), Refusal> {
    let exceeded = |why: String| Code::MandateExceeded.because(why);
    let mandate = policy.mandate.as_ref();
    let mandate = mandate.ok_or_else(|| {
        exceeded("the policy has no mandate, so the agent can commit to nothing".into())
    })?;
    if let Some(listed) =
        mandate.deal_types.as_ref().filter(|types| !types.contains(&offer.deal_type))
    {
        let (listed, offered) = (listed.join(", "), &offer.deal_type);
        return Err(exceeded(format!("mandate.deal_types lists {listed}, not {offered:?}")));
    }
    let amount = price(mandate, protocol, offer)
        .map_err(|why| exceeded(format!("the offer cannot be priced: {why}")))?;
    if amount > mandate.max_commitment {
        let (amount, most) = (mandate.spell(amount), mandate.spell(mandate.max_commitment));
        return Err(exceeded(format!("{amount} is above mandate.max_commitment, {most}")));
    }
    Ok((mandate, amount))
}

fn price(mandate: &Mandate, protocol: Protocol, offer: &Offer) -> Result<Sum, String> {
    let currency = offer.term(&["currency"])?;
    if *currency != mandate.currency && !(protocol == Protocol::Oap && currency.is_null()) {
        return Err(format!(
            "its currency is {currency}, and mandate.currency is {}",
            mandate.currency
        ));
    }
    if protocol == Protocol::A2cn {
        let total = offer.term(&["total_value"])?.as_u64().filter(|value| *value <= MAX_EXACT);
        let total = total.ok_or("total_value is not a whole number of zero or more")?;
        return Ok(Sum(Decimal::new(total as i64, mandate.minor_digits())));
    }
    let formula =
        mandate.oap.amount.as_ref().ok_or("mandate.oap.amount does not say how to read one")?;
    formula.evaluate(|name| {
        let path: Vec<_> = name.split('.').collect();
        let value = match offer.term(&path)? {
            Value::String(text) => text.parse(),
            Value::Number(number) if number.as_f64() <= Some(MAX_EXACT as f64) => {
                number.to_string().parse()
            }
            _ => Err(String::new()),
        };
        value.map_err(|_| format!("the term {name} is not a number of zero or more"))
    })
}

fn act_of(commitment: &Commitment) -> Act {
    Act::commitment(commitment.action, Some(&commitment.offer.deal_type))
}

/// Inside an ATN session, a commitment is `payment-init`.
pub fn check_in_session(session: &[Capability], commitment: &Commitment) -> Result<(), Refusal> {
    let act = act_of(commitment);
    let capability =
        session.iter().find(|agreed| agreed.id == act.capability).ok_or_else(|| {
            Code::OutOfScope
                .because("a commitment needs payment-init, which the session does not include")
        })?;
    check_act(capability, &act, &act.capability)
}

impl Scope<'_> {
    /// So it is under the sessions that the agent is serving.
    pub fn check_commitment(self, commitment: &Commitment) -> Result<(), Refusal> {
        self.check_fits_parents(&act_of(commitment))
    }
}

/// The capabilities of these acts for which our own manifest asks for a person, each with its
/// precondition's issuer.
pub fn needs_person<'a>(policy: &Policy, acts: &'a [Act]) -> Vec<(&'a str, Option<String>)> {
    let asks = |act: &'a Act| {
        let asked = &policy.declared.serves(&act.capability)?.preconditions;
        let issuer = asked.approval_token_issuer.as_deref().and_then(|name| issuer_did(name).ok());
        (asked.human_approval == Some(Need::Required)).then_some((&*act.capability, issuer))
    };
    let mut needs: Vec<_> = acts.iter().filter_map(asks).collect();
    needs.sort();
    needs.dedup();
    needs
}
