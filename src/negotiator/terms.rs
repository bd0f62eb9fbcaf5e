//! A2CN counts money in a currency's minor unit, and the agent in its main one.

use serde_json::{Map, Value};

use crate::policy::{Mandate, Sum};
use crate::wire::commerce::MAX_EXACT;
use crate::wire::commerce::a2cn::Version;

/// The amounts in a line item: the agent's name for each, which is also 0.2's, and 0.3's.
const IN_LINES: [(&str, &str); 2] = [("unit_price", "unit_price_minor"), ("total", "total_minor")];

pub fn minor(amount: &Value, mandate: &Mandate, name: &str) -> Result<Value, String> {
    let text = amount.as_str().map_or_else(|| amount.to_string(), str::to_owned);
    let minor = text.parse::<Sum>().ok().and_then(|sum| mandate.in_minor_units(sum));
    minor.filter(|minor| *minor <= MAX_EXACT).map(Value::from).ok_or_else(|| {
        let example = mandate.in_main_units(95_000);
        format!(
            "{name} must be an amount in {}, such as \"{example}\", and not {amount}",
            mandate.currency
        )
    })
}

fn lines(terms: &mut Value) -> impl Iterator<Item = &mut Map<String, Value>> {
    let items = terms.get_mut("line_items").and_then(Value::as_array_mut);
    items.into_iter().flatten().filter_map(Value::as_object_mut)
}

pub fn to_wire(
    given: Map<String, Value>,
    mandate: &Mandate,
    version: Version,
) -> Result<Value, String> {
    let mut terms = Value::Object(given);
    terms["total_value"] = minor(&terms["total_value"], mandate, "terms.total_value")?;
    if terms["currency"].is_null() {
        terms["currency"] = mandate.currency.as_str().into();
    }
    if let Some(penalty) = terms.pointer_mut("/sla/penalty_per_incident") {
        *penalty = minor(penalty, mandate, "sla.penalty_per_incident")?;
    }
    for line in lines(&mut terms) {
        for (plain, newer) in IN_LINES {
            if line.contains_key(newer) {
                return Err(format!(
                    "give a line's {plain}, in {}, and not {newer}",
                    mandate.currency
                ));
            }
            if let Some(amount) = line.remove(plain) {
                let name = if version == Version::V02 { plain } else { newer };
                line.insert(name.into(), minor(&amount, mandate, plain)?);
            }
        }
    }
    Ok(terms)
}

pub fn from_wire(mut terms: Value, mandate: &Mandate) -> Value {
    let plain = |amount: Value| match amount.as_u64() {
        Some(minor) => mandate.in_main_units(minor).to_string().into(),
        // It must not pass for an amount in the main unit.
        None => serde_json::json!({"unreadable_amount": amount}),
    };
    for path in ["/total_value", "/sla/penalty_per_incident"] {
        if let Some(amount) = terms.pointer_mut(path) {
            *amount = plain(amount.take());
        }
    }
    for line in lines(&mut terms) {
        for (name, newer) in IN_LINES {
            if let Some(amount) = line.remove(newer).or_else(|| line.remove(name)) {
                line.insert(name.into(), plain(amount));
            }
        }
    }
    terms
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;
    use crate::policy::tests::parse;

    fn mandate(currency: &str) -> Mandate {
        let text = format!("mandate: {{currency: {currency}, max_commitment: 1}}");
        parse(&text).unwrap().mandate.unwrap()
    }

    #[test]
    fn an_amount_is_converted_exactly_or_not_at_all() {
        for (currency, amount, expected) in [
            ("USD", json!("950.10"), Some(95_010)),
            ("USD", json!(950), Some(95_000)),
            ("USD", json!(0.07), Some(7)),
            ("JPY", json!("950"), Some(950)),
            ("KWD", json!("1.005"), Some(1005)),
            ("USD", json!("1.005"), None),
            ("JPY", json!("1.5"), None),
            ("USD", json!(-1), None),
            ("USD", json!("$5"), None),
            ("USD", json!("1,000"), None),
            ("USD", json!("90071992547409.92"), None),
            ("USD", Value::Null, None),
        ] {
            let found = minor(&amount, &mandate(currency), "it").ok();
            assert_eq!(found, expected.map(|minor: u64| minor.into()), "{amount} {currency}");
        }
    }

    #[test]
    fn terms_come_back_as_they_were_given() {
        let given = json!({"total_value": "20.00", "currency": "USD", "seats": 2,
            "sla": {"penalty_per_incident": "1.50"}, "line_items": [{"unit_price": "10.00", "total": "20.00"}]});
        for (version, name) in [(Version::V02, "total"), (Version::V03, "total_minor")] {
            let sent =
                to_wire(given.as_object().unwrap().clone(), &mandate("USD"), version).unwrap();
            assert_eq!(
                (&sent["total_value"], &sent["line_items"][0][name]),
                (&json!(2000), &json!(2000))
            );
            assert_eq!(from_wire(sent, &mandate("USD")), given);
        }
    }
}
