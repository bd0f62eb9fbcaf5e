//! A negotiation, as a line `METHOD PATH\tREQUEST\tREPLY` for each exchange. No offer may get onto
//! the table, or be accepted, without being reported as a commitment.
#![no_main]

use atn_gate::atn::Time;
use atn_gate::wire::Protocol;
use atn_gate::wire::commerce::a2cn::{self, Act, Version};
use atn_gate::wire::commerce::concordia::{Attestation, Receipt};
use atn_gate::wire::commerce::{Action, Deal, Findings, Offer, Reply, Request, Violation};
use base64::prelude::*;
use serde_json::{Value, json};

fn jws(payload: &str) -> String {
    let [header, payload] =
        [r#"{"kid":"a"}"#, payload].map(|part| BASE64_URL_SAFE_NO_PAD.encode(part));
    format!("{header}.{payload}.AA")
}

/// Gives each act its right hash, which no fuzzer would find. Signatures are checked elsewhere.
fn seal(value: &mut Value, latest: &mut Value) {
    if a2cn::is_act(value) {
        let signed = "session_id round_number sequence_number message_type sender_did timestamp expires_at terms";
        let mut envelope: Value =
            signed.split(' ').map(|name| (name, value[name].clone())).collect();
        envelope["protocol_version"] = "0.3".into();
        if value["terms"].is_null() {
            value["accepted_protocol_act_hash"] = latest.clone();
        } else {
            *latest = a2cn::hash(&envelope).into();
            value["protocol_act_hash"] = latest.clone();
        }
        value["sender_verification_method"] = value["sender_did"].clone();
        let signature = Act::read(value, Version::V03).map(|act| jws(&act.hash)).ok();
        for kind in ["protocol_act", "acceptance", "rejection", "withdrawal"] {
            value[format!("{kind}_signature")] = json!(signature);
        }
    } else if let Some(Value::Array(acts)) = value.get_mut("messages") {
        acts.iter_mut().for_each(|act| seal(act, latest));
    }
}

fn step(deal: &mut Deal, show: impl Fn(&mut Deal, &mut Findings) -> Result<(), Violation>) {
    let (mut next, mut found) = (deal.clone(), Findings::at(Time::from_millis(0)));
    if show(&mut next, &mut found).is_err() {
        return;
    }
    let (before, after) = (deal.table(), next.table());
    let is_reported =
        |action| found.commitments.iter().any(|commitment| commitment.action == action);
    let [old, new] = [before, after].map(|table| table.offer.as_ref().map(Offer::digest));
    assert!(new.is_none() || new == old || (is_reported(Action::Offer) && !before.is_agreed));
    assert!(before.is_agreed || !after.is_agreed || is_reported(Action::Accept));
    *deal = serde_json::from_str(&serde_json::to_string(&next).unwrap()).unwrap();
}

fn exchange(line: &str, deal: &mut Option<Deal>, latest: &mut Value) -> Option<()> {
    let mut parts = line.split('\t');
    let (method, path) = parts.next()?.split_once(' ')?;
    let protocol = if path.starts_with("oap") { Protocol::Oap } else { Protocol::A2cn };
    let [body, reply] = [parts.next()?, parts.next()?].map(|text| {
        let mut value = serde_json::from_str(text).unwrap_or_default();
        seal(&mut value, latest);
        value
    });
    let _ = (Receipt::read(&body), Attestation::read(&reply), a2cn::record::check(&reply));
    let path: Vec<_> = path.split('/').map(String::from).collect();
    let (method, body) = (method.parse().ok()?, body.to_string());
    let request = Request::parse(protocol, &method, &path, &Default::default(), body.as_bytes());
    let token = jws(r#"{"iss":"a","aud":"b","jti":"j","iat":0,"exp":60}"#);
    let request = Request { bearer: Some(token), ..request.ok()?? };
    match deal {
        None => {
            let (bounds, now) = (Default::default(), Time::from_millis(0));
            *deal = Deal::open(protocol, &request, &reply, bounds, now).ok();
        }
        Some(deal) => {
            let reply = Reply { is_success: true, body: &reply, is_ours: line.len() % 2 == 0 };
            step(deal, |deal, found| deal.request(&request, found));
            step(deal, |deal, found| deal.reply(&request, &reply, found));
        }
    }
    Some(())
}

libfuzzer_sys::fuzz_target!(|text: &str| {
    let (mut deal, mut latest) = (None, Value::Null);
    for line in text.lines() {
        exchange(line, &mut deal, &mut latest);
    }
});
