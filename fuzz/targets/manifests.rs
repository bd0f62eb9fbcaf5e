//! Kubernetes manifests and admission reviews. Injecting twice must change nothing.
#![no_main]

use atn_gate::kube::manifests::Injector;
use atn_gate::kube::{Namespace, Sidecar, admission};

libfuzzer_sys::fuzz_target!(|text: &str| {
    let sidecar = Sidecar {
        image: "atn-gate".into(),
        pull_policy: None,
        pull_secrets: Vec::new(),
        mirrors: Vec::new(),
        resources: serde_json::json!({}),
        env: Vec::new(),
        has_plugin: false,
        has_assigned_uids: false,
        domain: "cluster.local".into(),
        issuer: None,
    };
    for review in [admission::mutate, admission::validate] {
        let namespace = Namespace { is_compulsory: text.len() % 2 == 0, ceiling: None };
        let _ = review(text.as_bytes(), &sidecar, Ok(namespace));
    }
    let injector = Injector { sidecar: &sidecar, config_map: None, policy: None };
    if let Ok(once) = injector.inject(text) {
        assert_eq!(injector.inject(&once.text).unwrap().text, once.text);
    }
});
