//! Lays a pod's wishes for its gate's `resources` over the defaults.

use serde_json::Value;

/// What `wishes` leaves out stays, unless that would put a request above its limit. A null removes.
pub fn with_resources(defaults: &Value, wishes: Option<&Value>) -> Value {
    let mut all = defaults.clone();
    let Some(wishes) = wishes else { return all };
    for (kind, other) in [("requests", "limits"), ("limits", "requests")] {
        for (resource, wish) in wishes[kind].as_object().into_iter().flatten() {
            all[kind][resource] = wish.clone();
            let [request, limit] = ["requests", "limits"].map(|kind| amount(&all[kind][resource]));
            if wishes[other][resource].is_null() && request.zip(limit).is_some_and(|(r, l)| r > l) {
                all[other][resource] = wish.clone();
            }
        }
    }
    let kinds = all.as_object_mut().into_iter().flat_map(|kinds| kinds.values_mut());
    kinds
        .filter_map(Value::as_object_mut)
        .for_each(|amounts| amounts.retain(|_, amount| !amount.is_null()));
    all
}

/// A Kubernetes quantity, such as `50m` or `1.5Gi`.
fn amount(quantity: &Value) -> Option<f64> {
    let Some(text) = quantity.as_str() else { return quantity.as_f64() };
    let number = text.trim_end_matches(char::is_alphabetic);
    let unit = &text[number.len()..];
    let (prefix, base) = unit.strip_suffix('i').map_or((unit, 1000.0), |prefix| (prefix, 1024.0));
    let power = ["m", "", "k", "M", "G", "T"]
        .iter()
        .position(|known| *known == prefix.replace('K', "k"))?;
    Some(number.parse::<f64>().ok()? * f64::powi(base, power as i32 - 1))
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn a_wish_changes_what_it_names_and_what_could_not_stand_beside_it() {
        let all = |request: &str, limits: Value| json!({"requests": {"cpu": "50m", "memory": request}, "limits": limits});
        let defaults = all("64Mi", json!({"memory": "512Mi"}));
        for (wishes, expected) in [
            (json!({"limits": {"cpu": 1}}), all("64Mi", json!({"memory": "512Mi", "cpu": 1}))),
            (json!({"requests": {"memory": "1Gi"}}), all("1Gi", json!({"memory": "1Gi"}))),
            (json!({"limits": {"memory": "50M"}}), all("50M", json!({"memory": "50M"}))),
            (json!({"limits": {"memory": null}}), all("64Mi", json!({}))),
        ] {
            assert_eq!(with_resources(&defaults, Some(&wishes)), expected, "{wishes}");
        }
    }
}
