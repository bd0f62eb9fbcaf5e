//! A policy, and some requests judged by it.
#![no_main]

use atn_gate::atn::Time;
use atn_gate::decide::{self, Call, Scope};
use atn_gate::policy::Policy;

libfuzzer_sys::fuzz_target!(|text: &str| {
    let Ok(policy) = Policy::parse(text, "".as_ref(), &|_| Ok(b"{}".into())) else { return };
    for url in ["https://api.openai.com/v1/chat/completions", "http://a.example/datasets/x"] {
        let call = Call::new(http::Method::POST, url.parse().unwrap());
        let served = policy.declared.served.iter();
        let _ = decide::fit(served, Some(&policy.routes), &call, Time::from_millis(0));
        let _ = Scope { policy: &policy, in_force: &[] }.outbound(call);
    }
});
