use serde_json::json;

use super::*;

/// The key of RFC 8037, appendix A.
fn rfc_key() -> PrivateKey {
    PrivateKey::from_jwk(&json!({
        "kty": "OKP",
        "crv": "Ed25519",
        "d": "nWGxne_9WmC6hEr0kuwsxERJxWl7MmkZcDusAxyuf2A",
        "x": "11qYAYKxCrfVS_7TyWQHOg7hcvPapiMlrwIaaPcHURo",
    }))
    .unwrap()
}

fn signed_with_header(key: &PrivateKey, header: &str) -> Jws {
    let input = format!("{}.{}", encode(header), encode("{}"));
    format!("{input}.{}", encode(key.sign(input.as_bytes()))).parse().unwrap()
}

#[test]
fn the_thumbprint_is_that_of_rfc_8037() {
    assert_eq!(rfc_key().public().thumbprint(), "kPrK_qmxVWaYVA9wwBF6Iuo3vVzz7TxHCTwXBygrS4k");
}

#[test]
fn every_form_of_a_jws_verifies_under_its_own_key_only() {
    let (key, other) = (rfc_key(), PrivateKey::generate());
    let jws = Jws::sign(&key, &json!({"b": 1.0, "a": "é"}));
    let forms = [
        jws.to_string().parse().unwrap(),
        jws.flattened().to_string().parse().unwrap(),
        jws.attach(&jws.detached()).unwrap(),
    ];
    for form in forms {
        assert_eq!(form.verify(&key.public()), Ok(()));
        assert!(form.verify(&other.public()).is_err());
        assert_eq!(form.digest(), Digest::of(r#"{"a":"é","b":1}"#));
    }
}

#[test]
fn a_header_must_name_a_fitting_alg_and_nothing_critical() {
    let key = rfc_key();
    let verify = |header| signed_with_header(&key, header).verify(&key.public());
    assert_eq!(verify(r#"{"alg": "Ed25519"}"#), Ok(()));
    for header in [
        r#"{"alg":"none"}"#,
        r#"{"alg":"HS256"}"#,
        r#"{"alg":"ES256"}"#,
        r#"{"alg":"EdDSA","crit":["b64"],"b64":false}"#,
        "{}",
    ] {
        assert!(verify(header).is_err(), "{header}");
    }
}

#[test]
fn a_duplicate_member_is_refused_at_any_depth() {
    for text in [r#"{"a":1,"a":1}"#, r#"[{"x":{"a":1,"\u0061":2}}]"#] {
        assert!(json::parse(text.as_bytes()).unwrap_err().to_string().contains("duplicate member"));
    }
}

#[test]
fn deep_nesting_is_an_error_and_no_overflow() {
    assert!(json::parse("[".repeat(100_000).as_bytes()).is_err());
}

#[test]
fn a_did_resolves_to_the_key_that_it_holds() {
    let public = rfc_key().public();
    assert!(did::of(&public).starts_with("did:key:z6Mk"));
    assert_eq!(did::resolve(&did::of(&public)), Ok(public.clone()));
    assert_eq!(did::resolve(&format!("did:jwk:{}", encode(public.jwk().to_string()))), Ok(public));
    assert!(did::resolve(&format!("did:key:z{}", "2".repeat(100_000))).is_err());
}

#[test]
fn a_private_key_whose_halves_differ_is_refused() {
    let mut jwk = rfc_key().private_jwk();
    jwk["x"] = PrivateKey::generate().public().jwk()["x"].clone();
    assert!(PrivateKey::from_jwk(&jwk).is_err());
}
