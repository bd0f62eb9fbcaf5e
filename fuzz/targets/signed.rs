//! What peers send: JSON, JWS, COSE, handshake messages, chains, capabilities and audit lines.
#![no_main]

use std::sync::LazyLock;

use atn_gate::atn::handshake::{Hello, Message};
use atn_gate::atn::{Capability, Chain, Index, Issuers, Time, algebra};
use atn_gate::evidence::audit::Auditor;
use atn_gate::evidence::scitt::Statement;
use atn_gate::jose::did::{self, Purposes};
use atn_gate::jose::{Jws, PrivateKey, PublicKey, cose, json};

static KEY: LazyLock<PrivateKey> = LazyLock::new(PrivateKey::generate);

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let (now, keys) = (Time::from_millis(0), [KEY.public()]);
    let _ = (Jws::parse(bytes), cose::key_set(bytes));
    if let Ok(mut statement) = Statement::parse(bytes) {
        let _ = statement.detach().map(|receipt| statement.check_receipt(&receipt, &keys));
        let _ = statement.check_receipt(bytes, &keys);
    }
    let Ok(value) = json::parse(bytes) else { return };
    let canonical = json::canonical(&value);
    assert_eq!(json::canonical(&json::parse(&canonical).unwrap()), canonical);
    let _ = (PublicKey::from_jwk(&value), value.as_str().map(did::resolve));
    let _ = did::methods("did:web:a.example", &value, Purposes::Signing);
    if value["seq"].is_number() {
        let _ = Auditor::new(&keys, Vec::new(), true).check(bytes);
    }
    if let Some(links) = value.as_array() {
        let _ = Chain::verify(links, &Issuers::Resolved(Default::default()), now);
    }
    if let (Ok(a), Ok(b)) = (Capability::read(&value[0]), Capability::read(&value[1]))
        && let Ok(met) = algebra::meet(&a, &b)
    {
        assert!(met.effects <= a.effects.min(b.effects));
        let is_in = |side: &Capability| {
            met.resources
                .iter()
                .all(|resource| side.resources.iter().any(|wider| wider.covers(resource)))
        };
        assert!(is_in(&a) && is_in(&b));
    }
    // Signed here, so that what lies behind the signature is reached too.
    if value["v"].is_string() {
        let jws = Jws::sign_with_key_hint(&KEY, &value);
        let id = "https://a.example/agent".parse().unwrap();
        let _ = Index::open(&jws, now).map(|index| index.listing(&id, &[]));
        if let Ok(message) = Message::parse(jws.to_string().as_bytes()) {
            let _ = Hello::read(&message, &id, now).map(|hello| hello.index());
        }
    }
});
