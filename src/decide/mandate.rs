//! Whether a commitment is inside the owner's mandate, and whether it needs a person.

use std::time::Duration;

use serde_json::Value;

use super::{Code, Refusal, Scope, check_act};
use crate::atn::{Capability, Need, Time};
use crate::policy::{Act, DealLimits, Mandate, Policy, Sum, issuer_did};
use crate::wire::Protocol;
use crate::wire::commerce::{Commitment, MAX_EXACT, Offer, Violation};

/// How long after an offer has expired its Agreement may still be countersigned.
const LONGEST_GRACE: Duration = Duration::from_secs(86_400);

/// Returns the mandate, if it allows deals of this type.
pub fn check_deal_type<'a>(policy: &'a Policy, deal_type: &str) -> Result<&'a Mandate, Refusal> {
    let mandate = policy.mandate.as_ref().ok_or_else(|| {
        Code::MandateExceeded
            .because("the policy has no mandate, so the agent can commit to nothing")
    })?;
    match mandate.listed_types().filter(|types| !types.contains(&deal_type)) {
        Some(listed) => Err(Code::MandateExceeded
            .because(format!("mandate.deal_types lists {}, not {deal_type:?}", listed.join(", ")))),
        None => Ok(mandate),
    }
}

/// Returns what the commitment is worth.
pub fn check_mandate<'a>(
    policy: &'a Policy,
    protocol: Protocol,
    offer: &Offer,
) -> Result<(&'a Mandate, Sum), Refusal> {
    let exceeded = |why: String| Code::MandateExceeded.because(why);
    let mandate = check_deal_type(policy, &offer.deal_type)?;
    let limits = mandate.limits(&offer.deal_type);
    check_terms(&limits, protocol, offer).map_err(exceeded)?;
    if limits.is_unpriced {
        return Ok((mandate, Sum::default()));
    }
    let amount = price(mandate, &limits, protocol, offer)
        .map_err(|why| exceeded(format!("the offer cannot be priced: {why}")))?;
    let (crossing, limit) = match limits.min_commitment {
        _ if amount > limits.max_commitment => {
            ("above mandate.max_commitment", limits.max_commitment)
        }
        Some(floor) if amount < floor => ("below mandate.min_commitment", floor),
        _ => return Ok((mandate, amount)),
    };
    Err(exceeded(format!("{} is {crossing}, {}", mandate.spell(amount), mandate.spell(limit))))
}

/// The host may have accepted in time and been asked late, so there is some grace. It ends no later
/// than the offer stops counting towards `max_total`.
pub fn check_countersignature(policy: &Policy, expires_at: Time, now: Time) -> Result<(), Refusal> {
    let period = policy.mandate.as_ref().map_or(LONGEST_GRACE, Mandate::period);
    if now > expires_at + period.min(LONGEST_GRACE) {
        let detail = format!("the proposal expired at {expires_at}");
        return Err(Violation::new("OFFER_EXPIRED", detail).into());
    }
    Ok(())
}

/// An offer has only the terms that its type lists, and an unpriced one none that carries a price.
fn check_terms(limits: &DealLimits, protocol: Protocol, offer: &Offer) -> Result<(), String> {
    let deal_type = &offer.deal_type;
    // This refuses a second `terms` in another case, which a host might read.
    offer.term(&["currency"])?;
    if protocol == Protocol::A2cn && limits.is_unpriced && *offer.term(&["total_value"])? != 0 {
        return Err(format!(
            "a deal of the type {deal_type:?} is unpriced, so its total_value is 0"
        ));
    }
    let is_obligatory =
        |name: &str| protocol == Protocol::A2cn && matches!(name, "total_value" | "currency");
    let is_price = |name: &str| {
        let mut priced =
            limits.amount.iter().flat_map(|formula| formula.terms()).chain(["total_value"]);
        priced.any(|term| term.eq_ignore_ascii_case(name))
    };
    let is_allowed = |name: &String| match limits.terms {
        Some(listed) => listed.contains(name),
        None => !(limits.is_unpriced && is_price(name)),
    };
    let mut names = offer.message["terms"].as_object().into_iter().flat_map(|terms| terms.keys());
    match names.find(|name| !is_obligatory(name) && !is_allowed(name)) {
        Some(name) => Err(format!(
            "mandate.by_deal_type does not allow the term {name:?} in a deal of the type {deal_type:?}"
        )),
        None => Ok(()),
    }
}

fn price(
    mandate: &Mandate,
    limits: &DealLimits,
    protocol: Protocol,
    offer: &Offer,
) -> Result<Sum, String> {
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
        return Ok(mandate.in_main_units(total));
    }
    let formula = limits.amount.ok_or("mandate.oap.amount does not say how to read one")?;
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

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;
    use crate::policy::tests::parse;

    #[test]
    fn each_type_of_deal_has_its_own_limits() {
        let policy = parse(
            "mandate: {currency: USD, max_commitment: 100, min_commitment: 10, deal_types: [plain], \
             oap: {amount: price}, by_deal_type: {bulk: {max_commitment: 900, amount: n * each}, \
             free: {unpriced: true}, meeting: {unpriced: true, terms: [slot]}}}",
        )
        .unwrap();
        let (a2cn, oap) = (Protocol::A2cn, Protocol::Oap);
        for (protocol, deal_type, terms, expected) in [
            (oap, "plain", json!({"price": "10"}), Ok("10")),
            (oap, "plain", json!({"price": "9.99"}), Err("below mandate.min_commitment, 10.00")),
            (oap, "plain", json!({"price": "101"}), Err("above mandate.max_commitment, 100.00")),
            (oap, "plain", json!({}), Err("cannot be priced")),
            (oap, "other", json!({"price": "50"}), Err("lists plain, bulk, free, meeting")),
            (oap, "bulk", json!({"n": 9, "each": 100}), Ok("900")),
            (oap, "bulk", json!({"n": 1, "each": 9}), Err("below")),
            (oap, "free", json!({"slot": "noon"}), Ok("0")),
            (oap, "free", json!({"Price": "5"}), Err("the term \"Price\"")),
            (oap, "meeting", json!({"slot": "noon"}), Ok("0")),
            (oap, "meeting", json!({"slot": "noon", "fee": 5}), Err("the term \"fee\"")),
            (a2cn, "plain", json!({"total_value": 999, "currency": "USD"}), Err("below")),
            (a2cn, "meeting", json!({"total_value": 0, "currency": "USD"}), Ok("0")),
            (a2cn, "meeting", json!({"total_value": 1, "currency": "USD"}), Err("is unpriced")),
        ] {
            let (message, expires_at) = (json!({"terms": terms}), Time::from_millis(0));
            let offer =
                Offer { by: String::new(), deal_type: deal_type.into(), message, expires_at };
            match (check_mandate(&policy, protocol, &offer), expected) {
                (Ok((_, amount)), Ok(sum)) => assert_eq!(amount.to_string(), sum),
                (Err(refusal), Err(part)) => assert!(refusal.detail.contains(part), "{refusal}"),
                (found, _) => panic!("{deal_type} {terms}: {:?}", found.map(|(_, sum)| sum)),
            }
        }
    }
}
