//! The decision, the algebra and the parsers, without sockets.
//!
//! Each parser is timed at a usual size and at ten times that, to show how it grows.

use std::hint::black_box;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use atn_gate::atn::handshake::Agreement;
use atn_gate::atn::url::Url;
use atn_gate::atn::{Capability, Time, Transport, algebra};
use atn_gate::decide::{self, Call, Scope, Terms};
use atn_gate::jose::{Jws, PrivateKey, json};
use atn_gate::policy::Policy;
use atn_gate::store::{Sqlite, Store};
use atn_gate::wire::Protocol;
use atn_gate::wire::framing::{Framer, Framing};
use atn_gate::wire::model::{Format, Meter, ModelRequest, PROVIDERS, Target};
use atn_gate::wire::rpc::Rpc;
use bytes::Bytes;
use criterion::{Criterion, criterion_group, criterion_main};
use futures_util::FutureExt;
use http::{HeaderMap, Method};
use serde_json::{Value, json};

fn policy_text(allow: impl Iterator<Item = String>) -> String {
    let policy = json!({
        "version": 1,
        "agent": {"id": "https://own.example/agent", "upstream": "http://127.0.0.1:8000"},
        "trust": [{"origin": "https://*.peer.example", "thumbprint": "A".repeat(43), "grant": ["*"]}],
        "capabilities": [{
            "id": "data-read", "actions": ["read"], "resources": ["dataset:public/*"],
            "external_calls": "free",
        }],
        "routes": [{
            "match": "GET /datasets/{name...}", "capability": "data-read", "action": "read",
            "resource": "dataset:{name}",
        }],
        "egress": {"allow": allow.collect::<Vec<_>>(), "deny": ["*.pastebin.example"]},
    });
    policy.to_string()
}

fn compile(text: &str) -> Policy {
    Policy::parse(text, Path::new(""), &|_| Ok(Vec::new())).unwrap()
}

/// Opens a session for each of `count` peers, and returns their tokens.
fn open_sessions(store: &Store, policy: &Policy, count: usize) -> Vec<String> {
    let (key, capability) = (PrivateKey::generate(), &policy.declared.served[0]);
    let receipt = Jws::sign(&key, &json!({}));
    let open = |number| {
        let agreement = Agreement {
            session_id: format!("session-{number}"),
            peer: format!("https://n{number}.peer.example/agent").parse().unwrap(),
            peer_key: key.public(),
            capabilities: vec![capability.clone()],
            artifacts: Default::default(),
            expires_at: Time::now() + Duration::from_secs(3600),
            receipt: receipt.clone(),
            revocations: Vec::new(),
        };
        let terms = vec![Terms::new(0, capability, &policy.declared.schemas)];
        store.open_session(policy, agreement, terms, None).now_or_never().unwrap().unwrap()
    };
    (0..count).map(open).collect()
}

fn decision(criterion: &mut Criterion) {
    let call = |url: String| Call::new(Method::GET, url.parse().unwrap());
    for count in [10, 10_000] {
        let policy = compile(&policy_text((0..count).map(|n| format!("GET api{n}.example/v1/*"))));
        let store = Store::new(Box::new(Sqlite::in_memory().unwrap()), 256 << 20);
        let (tokens, now) = (open_sessions(&store, &policy, count), Time::now());
        let find = || {
            let found = store.session(&policy, tokens[count / 2].as_bytes(), now);
            found.now_or_never().unwrap().unwrap().unwrap()
        };

        let (session, out) = (find(), call(format!("https://api{}.example/v1/x", count - 1)));
        let scope = Scope { policy: &policy, in_force: &session.grants };
        criterion.bench_function(&format!("decide/outbound/{count}"), |bencher| {
            bencher.iter(|| scope.outbound(out.clone()).unwrap());
        });
        let request = call("http://127.0.0.1:8000/datasets/public/rivers".into());
        criterion.bench_function(&format!("decide/inbound/{count}"), |bencher| {
            let judge = |grants: &[Arc<_>]| {
                decide::inbound(&policy, grants, request.clone(), Transport::Tls13, now)
            };
            bencher.iter(|| judge(&find().grants).unwrap());
        });
    }

    // Rules are indexed by host alone.
    for count in [10, 100] {
        let policy = compile(&policy_text((0..count).map(|n| format!("GET api.example/v{n}/*"))));
        let out = call(format!("https://api.example/v{}/x", count - 1));
        criterion.bench_function(&format!("decide/one host/{count}"), |bencher| {
            bencher
                .iter(|| Scope { policy: &policy, in_force: &[] }.outbound(out.clone()).unwrap());
        });
    }
}

fn meet(criterion: &mut Criterion) {
    let template = json!(compile(&policy_text(std::iter::empty())).declared.served[0]);
    for count in [10, 100] {
        let side = |ending: &str| {
            let mut capability = template.clone();
            capability["resources"] = (0..count).map(|n| format!("dataset:{n}/{ending}")).collect();
            Capability::read(&capability).unwrap()
        };
        let (wide, narrow) = (side("*"), side("public/*"));
        criterion.bench_function(&format!("algebra/meet/{count}"), |bencher| {
            bencher.iter(|| algebra::meet(&wide, &narrow).unwrap());
        });
    }
}

fn parsers(criterion: &mut Criterion) {
    let mut group = criterion.benchmark_group("parse");
    for scale in [1, 10] {
        let mut time = |name: &str, work: &dyn Fn()| {
            group.bench_function(format!("{name}/{scale}x"), |bencher| bencher.iter(work));
        };
        let url = format!("https://API.example:443{}?q=1", "/v1/%7Euser/./a".repeat(4 * scale));
        time("url", &|| drop(black_box(url.parse::<Url>().unwrap())));

        let message = json!({"role": "user", "content": "The quick brown fox. ".repeat(23)});
        let chat = json!({"model": "m", "max_tokens": 99, "messages": vec![message; 8 * scale]});
        let body = Bytes::from(chat.to_string());
        time("json", &|| drop(black_box::<Value>(json::parse(&body).unwrap())));
        let target = Target { format: Format::Chat, model: None, provider: &PROVIDERS[0] };
        time("model request", &|| {
            black_box(ModelRequest::parse(&target, body.clone()).unwrap());
        });

        let params = json!({"name": "search", "arguments": chat});
        let rpc = json!({"jsonrpc": "2.0", "id": 1, "method": "tools/call", "params": params});
        let (rpc, headers) = (rpc.to_string(), HeaderMap::new());
        time("mcp", &|| {
            black_box(
                Rpc::parse(Protocol::Mcp, &Method::POST, &[], &headers, rpc.as_bytes()).unwrap(),
            );
        });

        let event = json!({"id": "c", "choices": [{"index": 0, "delta": {"content": "word "}}]});
        let stream = format!("data: {event}\n\n").repeat(100 * scale);
        time("stream", &|| {
            let (mut framer, mut meter) =
                (Framer::new(Framing::Sse), Meter::new(Format::Chat, false));
            framer.push(stream.as_bytes());
            while let Some(event) = framer.next_event().unwrap() {
                meter.event(&Framing::Sse.payload(&event));
            }
        });

        let text = policy_text((0..100 * scale).map(|n| format!("GET api{n}.example/v1/*")));
        time("policy", &|| drop(black_box(compile(&text))));
    }
}

criterion_group! {
    name = benches;
    config = Criterion::default().warm_up_time(Duration::from_millis(300)).measurement_time(Duration::from_secs(1)).sample_size(30);
    targets = decision, meet, parsers
}
criterion_main!(benches);
