//! Every remedy that a refusal names works, only widens, and leaves budgets and `tools` lists binding.

use std::path::Path;
use std::sync::Arc;

use atn_gate::atn::{Count, Time, Usd};
use atn_gate::decide::{Call, Lane, Refusal, Remedy, RequestTraits, Scope};
use atn_gate::policy::{Policy, ToolAllowance, Unpriced};
use atn_gate::wire::model::{Api, ModelRequest};
use atn_gate::wire::rpc::Rpc;
use proptest::prelude::*;
use proptest::sample::{select, subsequence};
use proptest::test_runner::{Config, RngSeed};
use serde_json::{Value, json};

const HOSTS: [&str; 5] =
    ["api.openai.com", "api.anthropic.com", "chatgpt.com", "tools.test", "site.test"];
const PATHS: [&str; 12] = [
    "/v1/responses",
    "/v1/messages",
    "/v1/messages/count_tokens",
    "/v1/chat/completions/",
    "/v1/chat%2Fcompletions",
    "/v1/images/generations",
    "/v1/batches",
    "/v1/files",
    "/api/hello",
    "/mcp",
    "/mcp/",
    "/a*",
];

#[derive(Clone, Debug)]
struct Request {
    method: &'static str,
    url: String,
    body: Value,
}

/// What came of a request that passed.
#[derive(Debug, PartialEq)]
struct Passed {
    is_metered: bool,
    /// Whether it can spend with no budget to hold it.
    is_unmetered: bool,
}

fn request() -> impl Strategy<Value = Request> {
    let image =
        |url| json!([{"role": "user", "content": [{"type": "input_image", "image_url": url}]}]);
    let members = vec![
        ("tools", json!([{"type": "web_search"}])),
        ("tools", json!([{"type": "mcp", "server_url": "https://tools.test/mcp/"}])),
        ("messages", image("https://site.test/a.png")),
        ("input", image("https://denied.test/a.png")),
        ("service_tier", json!("priority")),
        ("previous_response_id", json!("resp_unseen")),
        ("fallbacks", json!([{"model": "another-new-one"}])),
        ("background", json!(true)),
    ];
    let model =
        (select(vec!["gpt-5.5", "claude-opus-5-5", "a-new-one"]), subsequence(members, 0..3))
            .prop_map(|(model, members)| {
                let usual = [("model", json!(model)), ("messages", json!([]))];
                Value::from_iter(usual.into_iter().chain(members))
            });
    let tool = select(vec!["search", "erase"]).prop_map(
        |name| json!({"jsonrpc": "2.0", "id": 1, "method": "tools/call", "params": {"name": name}}),
    );
    let method = select(vec!["POST", "POST", "POST", "GET", "WebSocket"]);
    (method, select(&HOSTS[..]), select(&PATHS[..]), prop_oneof![3 => model, 1 => tool]).prop_map(
        |(method, host, path, body)| Request { method, url: format!("https://{host}{path}"), body },
    )
}

fn egress() -> impl Strategy<Value = Value> {
    let allow = vec![
        json!("GET api.anthropic.com/api/*"),
        json!("POST api.openai.com/v1/responses"),
        json!({"to": "tools.test/mcp", "api": "mcp", "tools": ["search"]}),
        json!("GET site.test"),
        json!("chatgpt.com"),
    ];
    let budgets = vec![json!({"max_cost_usd": 2}), json!({"max_tokens": 9_000_000}), Value::Null];
    (subsequence(allow, 0..4), subsequence(vec!["api.anthropic.com"], 0..=1), select(budgets))
        .prop_map(|(allow, models, budget)| {
            let mut egress = json!({"allow": allow, "models": models, "deny": ["denied.test"]});
            if !budget.is_null() {
                egress["budget"] = budget;
            }
            egress
        })
}

/// As `run` makes it, with a key of OpenAI's in its environment.
fn policy(egress: &Value, remedies: &[Remedy]) -> Policy {
    let text = json!({"version": 1, "egress": egress}).to_string();
    let mut policy = Policy::parse(&text, Path::new(""), &|path| std::fs::read(path)).unwrap();
    let egress = &mut policy.egress;
    egress.add_provider(&"https://api.openai.com".parse().unwrap(), Api::OpenAi).unwrap();
    for remedy in remedies {
        match remedy {
            Remedy::Allow { pattern } => egress.allow_too(pattern.parse().unwrap()).unwrap(),
            Remedy::Internal { pattern } => {
                egress.count_as_internal(pattern.parse().unwrap()).unwrap()
            }
            Remedy::Price { .. } => egress.unpriced = Unpriced::Assume,
            Remedy::ProviderTools => {
                egress.provider_tools = Some(ToolAllowance {
                    search_only: false,
                    tokens: Count(50_000),
                    cost_usd: Usd(50_000_000),
                })
            }
        }
    }
    policy
}

/// The decisions of the outbound handler. A refusal says whether the body had been read by then.
#[expect(clippy::result_large_err)]
fn judge(policy: &Policy, request: &Request) -> Result<Passed, (Refusal, bool)> {
    let (scope, is_websocket) = (Scope { policy, in_force: &[] }, request.method == "WebSocket");
    let method = if is_websocket { "GET" } else { request.method }.parse().unwrap();
    let mut call = Call { is_websocket, ..Call::new(method, request.url.parse().unwrap()) };
    let body = if request.method == "POST" { request.body.to_string() } else { String::new() };
    if let Some(protocol) = scope.rpc_rule(&call).and_then(|rule| rule.protocol) {
        let path = call.url.path.segments().unwrap();
        let rpc = Rpc::parse(protocol, &call.method, &path, &Default::default(), body.as_bytes());
        call.rpc = rpc.ok().map(Arc::new);
    }
    let mut clearance = scope.outbound(call).map_err(|refusal| (refusal, false))?;
    let mut is_metered = false;
    if let Lane::Model(call) = clearance.lane.clone()
        && let Some(parsed) = ModelRequest::recognise(&call.target, body.into()).unwrap()
    {
        let traits = RequestTraits::plain(&parsed, Time::now());
        let verdict = match call.is_free {
            true => call.check_reach(scope, &mut clearance, &parsed.inventory.content),
            false => call.quote(scope, &mut clearance, &parsed, &traits).map(drop),
        };
        verdict.map_err(|refusal| (refusal, true))?;
        is_metered = !call.is_free && clearance.budgets.len() == policy.egress.budgets.len();
    }
    let is_unpriced =
        clearance.notices.iter().any(|notice| notice.kind.as_str() == "unpriced_endpoint");
    Ok(Passed { is_metered, is_unmetered: is_unpriced && !policy.egress.budgets.is_empty() })
}

proptest! {
    #![proptest_config(Config { cases: 1500, rng_seed: RngSeed::Fixed(12), failure_persistence: None, ..Config::default() })]

    #[test]
    fn a_remedy_lets_its_call_pass_and_loosens_nothing_else(
        egress in egress(),
        refused in request(),
        others in prop::collection::vec(request(), 12),
    ) {
        let before = policy(&egress, &[]);
        let Err((refusal, was_read)) = judge(&before, &refused) else { return Ok(()) };
        if refusal.remedies.is_empty() {
            return Ok(());
        }
        let after = policy(&egress, &refusal.remedies);
        match judge(&after, &refused) {
            Ok(passed) => prop_assert!(!passed.is_unmetered, "{refusal:?} led past the budget"),
            // The body of a call to an unlisted host is never read, and may have faults of its own.
            Err((next, is_read)) => prop_assert!(is_read && !was_read, "{refusal:?} led to {next:?}"),
        }
        for other in &others {
            let now = judge(&after, other).map_err(|(refusal, _)| refusal);
            if let Ok(then) = judge(&before, other) {
                prop_assert_eq!(now.as_ref().ok(), Some(&then), "{:?}", other);
            }
            let Ok(now) = now else { continue };
            let is_post = other.method == "POST";
            let is_model_call = is_post && other.body["model"].is_string()
                && ["/responses", "/v1/messages", "ompletions/", "%2Fcompletions"].iter().any(|end| other.url.ends_with(end));
            let is_socket = other.method == "WebSocket" && other.url.ends_with("/responses");
            if !after.egress.budgets.is_empty() && (is_model_call || is_socket) {
                prop_assert!(now.is_metered, "{other:?} is off the meter");
            }
            let erases = is_post && other.body["params"]["name"] == "erase" && other.url.contains("tools.test/mcp");
            prop_assert!(!(erases && egress.to_string().contains("search")), "{other:?} passed the list of tools");
        }
    }
}
