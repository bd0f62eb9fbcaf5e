//! The intersection algebra, against the shared vectors and against its own laws.

use std::process::Command;

use atn_gate::atn::algebra::{check_within, meet};
use atn_gate::atn::{Capability, Effect, ExternalCalls, Time};
use atn_gate::jose::json::same;
use proptest::option::of as maybe;
use proptest::prelude::*;
use proptest::sample::{select, subsequence};
use proptest::test_runner::RngSeed;
use serde_json::{Value, json};

#[test]
fn the_command_gives_every_vectors_result() {
    let vectors: Vec<Value> = serde_json::from_str(include_str!("intersection.json")).unwrap();
    assert_eq!(vectors.len(), 21);
    let folder = tempfile::tempdir().unwrap();
    for vector in vectors {
        let mut intersect = Command::new(env!("CARGO_BIN_EXE_atn-gate"));
        intersect.arg("intersect");
        for side in ["initiator", "responder"] {
            std::fs::write(folder.path().join(side), vector[side].to_string()).unwrap();
            intersect.arg(folder.path().join(side));
        }
        let output = intersect.output().unwrap();
        let (name, expected) = (&vector["name"], &vector["capabilities"]);
        let found: Value = serde_json::from_slice(&output.stdout).unwrap();
        assert!(output.status.success() && same(&found, expected), "{name}: {found}");
        assert_eq!(output.stderr.starts_with(b"dropped "), *expected == json!([]), "{name}");
    }
}

const ACTIONS: [&str; 3] = ["read", "list", "search"];
const RESOURCES: [&str; 8] = ["*", "a*", "a**", "a/*", "a/b*", "a/b", "a/bc", "c"];
const REGIONS: [&str; 3] = ["EU", "us", "apac"];
const EFFECTS: [&str; 4] = ["none", "read_only", "idempotent", "mutating"];
const DESTINATIONS: [&str; 9] = [
    "*.example",
    "*.b.example",
    "a.b.example",
    "a.b.example:443",
    "https://a.b.example",
    "GET a.b.example/x/*",
    "a.b.example/x/y",
    "10.0.0.0/8",
    "10.1.0.0/16",
];

fn list(items: &[&'static str]) -> impl Strategy<Value = Value> + use<> {
    subsequence(items.to_vec(), 1..=items.len().min(4)).prop_shuffle().prop_map(Value::from)
}

fn word(words: &[&'static str]) -> impl Strategy<Value = Value> + use<> {
    select(words.to_vec()).prop_map(Value::from)
}

/// An object with some of these members.
fn some_of(members: Vec<(&'static str, BoxedStrategy<Value>)>) -> impl Strategy<Value = Value> {
    let members = members.into_iter().map(|(name, value)| maybe((Just(name), value)));
    members.collect::<Vec<_>>().prop_map(|members| members.into_iter().flatten().collect())
}

prop_compose! {
    fn capability()(
        (actions, resources, effects) in (list(&ACTIONS), list(&RESOURCES), word(&EFFECTS)),
        external_calls in word(&["forbidden", "listed_only", "free"]),
        sub_invocations in word(&["forbidden", "same_scope", "fresh_handshake_required"]),
        persistence in word(&["none", "session_only", "durable"]),
        conditions in some_of(vec![
            ("rate_limit", word(&["1/s", "60/min", "59/minute", "10/sec", "3600/h"]).boxed()),
            ("time_window", (0..24, 1..24).prop_map(|(start, hours)| {
                format!("{start:02}:00-{:02}:00 UTC", (start + hours) % 24).into()
            }).boxed()),
            ("data_residency", list(&REGIONS).boxed()),
            ("tasks", list(&["x", "y"]).boxed()),
            ("destinations", list(&DESTINATIONS).boxed()),
            ("max_response_size_bytes", (0..4).prop_map(Value::from).boxed()),
            ("max_session_minutes", (1..4).prop_map(Value::from).boxed()),
        ]),
        bounds in some_of(vec![
            ("max_tokens", (0..4).prop_map(Value::from).boxed()),
            ("max_cost_usd", (0..4).prop_map(Value::from).boxed()),
            ("max_duration_seconds", (59..62).prop_map(Value::from).boxed()),
        ]),
        preconditions in some_of(vec![
            ("transport", word(&["tls1.2", "tls1.3"]).boxed()),
            ("human_approval", word(&["optional", "required"]).boxed()),
        ]),
    ) -> Capability {
        Capability::read(&json!({
            "id": "data-read",
            "schema": {"url": "urn:test", "digest": format!("sha256:{}", "0".repeat(64))},
            "actions": actions, "resources": resources, "conditions": conditions,
            "effects": effects, "external_calls": external_calls, "sub_invocations": sub_invocations,
            "persistence": persistence, "resource_bounds": bounds, "preconditions": preconditions,
        })).unwrap()
    }
}

/// Everything that a capability allows out of a small world, worked out without the algebra.
fn allowed(capability: &Capability) -> Vec<String> {
    let raw = json!(capability);
    let (conditions, mut allowed) = (&capability.conditions, Vec::new());
    let mut note = |is_allowed: bool, what: String| allowed.extend(is_allowed.then_some(what));
    let lists = |list: &Value, item: &str| {
        list.as_array().is_none_or(|list| list.iter().any(|listed| listed == item))
    };

    for action in ACTIONS {
        note(lists(&raw["actions"], action), format!("action {action}"));
    }
    for resource in ["a", "a*", "a*x", "a/", "a/b", "a/bc", "a/bd", "ab", "c", "d"] {
        note(
            capability.resources.iter().any(|pattern| pattern.matches(resource)),
            format!("resource {resource}"),
        );
    }
    for effect in EFFECTS {
        note(effect.parse::<Effect>().unwrap() <= capability.effects, format!("effect {effect}"));
    }
    for (name, items) in [("data_residency", ["eu", "us", "apac"]), ("tasks", ["x", "y", "z"])] {
        items
            .iter()
            .for_each(|item| note(lists(&raw["conditions"][name], item), format!("{name} {item}")));
    }
    for hour in 0..24 {
        let time = Time::from_millis(hour * 3_600_000);
        note(
            conditions.time_window.is_none_or(|window| window.contains(time)),
            format!("hour {hour}"),
        );
    }
    for origin in [
        "http://a.b.example",
        "https://a.b.example",
        "https://c.b.example",
        "http://d.example",
        "http://10.1.0.1",
        "http://10.2.0.1",
    ] {
        for (method, path) in [("GET", "/"), ("GET", "/x/y"), ("PUT", "/x/y"), ("GET", "/x/z")] {
            let (method, url) =
                (method.parse().unwrap(), format!("{origin}{path}").parse().unwrap());
            let is_listed = conditions
                .destinations
                .iter()
                .flatten()
                .any(|pattern| pattern.matches(&method, &url));
            let mode = capability.external_calls;
            note(
                mode == ExternalCalls::Free || (mode == ExternalCalls::ListedOnly && is_listed),
                format!("{method} {url}"),
            );
        }
    }
    for per_hour in [3540, 3600, 36_000, 40_000] {
        let fits = |rate: &atn_gate::atn::Rate| {
            per_hour * rate.unit().as_secs() <= u64::from(rate.count().get()) * 3600
        };
        note(conditions.rate_limit.as_ref().is_none_or(fits), format!("{per_hour} an hour"));
    }
    for amount in (0..5).chain(59..63) {
        for (group, name) in [
            ("conditions", "max_response_size_bytes"),
            ("conditions", "max_session_minutes"),
            ("resource_bounds", "max_tokens"),
            ("resource_bounds", "max_cost_usd"),
            ("resource_bounds", "max_duration_seconds"),
        ] {
            note(
                raw[group][name].as_f64().is_none_or(|most| f64::from(amount) <= most),
                format!("{name} {amount}"),
            );
        }
    }
    note(raw["sub_invocations"] != "forbidden", "a sub-invocation".into());
    note(raw["sub_invocations"] == "same_scope", "one without a handshake".into());
    note(raw["persistence"] != "none", "state".into());
    note(raw["persistence"] == "durable", "lasting state".into());
    note(raw["preconditions"]["transport"] != "tls1.3", "TLS 1.2".into());
    note(raw["preconditions"]["human_approval"] != "required", "no approval".into());
    allowed
}

fn is_subset(narrow: &Capability, wide: &Capability) -> bool {
    let wide = allowed(wide);
    allowed(narrow).iter().all(|item| wide.contains(item))
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 1500,
        rng_seed: RngSeed::Fixed(9),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn the_result_never_allows_what_either_side_did_not(a in capability(), b in capability()) {
        if let Ok(result) = meet(&a, &b) {
            prop_assert!(is_subset(&result, &a) && is_subset(&result, &b));
        }
    }

    #[test]
    fn swapping_sides_allows_the_same(a in capability(), b in capability()) {
        let allows = |a, b| meet(a, b).ok().map(|result| allowed(&result));
        prop_assert_eq!(allows(&a, &b), allows(&b, &a));
    }

    #[test]
    fn meeting_itself_loses_a_capability_nothing(a in capability()) {
        prop_assert_eq!(allowed(&meet(&a, &a).unwrap()), allowed(&a));
    }

    #[test]
    fn an_offer_passes_only_if_it_allows_no_more(a in capability(), b in capability()) {
        if let Ok(result) = meet(&a, &b) {
            prop_assert_eq!(check_within(&result, &result), Ok(()));
            prop_assert!(check_within(&a, &result).is_err() || is_subset(&a, &result));
        }
    }
}
