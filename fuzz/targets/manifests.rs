//! Kubernetes manifests and admission reviews. Injecting twice must change nothing.
#![no_main]

use atn_gate::kube::manifests::Injector;
use atn_gate::kube::{Sidecar, admission};

libfuzzer_sys::fuzz_target!(|text: &str| {
    let resources = serde_json::json!({});
    let sidecar =
        Sidecar { image: "atn-gate".into(), pull_policy: None, resources, env: Vec::new() };
    let _ = admission::review(text.as_bytes(), &sidecar);
    let injector = Injector { sidecar: &sidecar, config_map: None, policy: None };
    if let Ok(once) = injector.inject(text) {
        assert_eq!(injector.inject(&once.text).unwrap().text, once.text);
    }
});
