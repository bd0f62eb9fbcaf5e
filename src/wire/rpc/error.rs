//! Refusals in the shapes that MCP and A2A clients show.

use std::collections::HashMap;

use serde::Deserializer;
use serde::de::{IgnoredAny, SeqAccess, Visitor};
use serde_json::value::RawValue;
use serde_json::{Value, json};

use super::a2a;
use super::request::MAX_BATCH;

fn message(problem: &Value) -> String {
    let text = |member| problem[member].as_str().unwrap_or_default();
    format!("atn-gate: {}: {}", text("code"), text("detail"))
}

/// As much of a request as its error depends on. Anyone can send one, so no more is built.
pub fn outline(body: &[u8]) -> Value {
    fn members(text: &str) -> HashMap<String, &RawValue> {
        serde_json::from_str(text).unwrap_or_default()
    }

    fn one(text: &str) -> Value {
        let short = |all: &HashMap<String, &RawValue>, name: &str| -> Option<Value> {
            serde_json::from_str(all.get(name).filter(|raw| raw.get().len() <= 1024)?.get()).ok()
        };
        let all = members(text);
        let params = members(all.get("params").map_or("", |params| params.get()));
        let [jsonrpc, id, method] = ["jsonrpc", "id", "method"].map(|name| short(&all, name));
        json!({"jsonrpc": jsonrpc, "id": id, "method": method, "params": {"id": short(&params, "id")}})
    }

    struct Batch;

    impl<'de> Visitor<'de> for Batch {
        type Value = Value;

        fn expecting(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
            f.write_str("a batch")
        }

        fn visit_seq<A: SeqAccess<'de>>(self, mut batch: A) -> Result<Value, A::Error> {
            let mut kept = Vec::new();
            while kept.len() < MAX_BATCH
                && let Some(member) = batch.next_element::<&RawValue>()?
            {
                kept.push(one(member.get()));
            }
            while batch.next_element::<IgnoredAny>()?.is_some() {}
            Ok(kept.into())
        }
    }

    let text = str::from_utf8(body).unwrap_or_default().trim_start();
    serde_json::Deserializer::from_str(text).deserialize_seq(Batch).unwrap_or_else(|_| one(text))
}

/// The JSON-RPC reply that gives an RFC 9457 `problem` for `request`, if that is JSON-RPC.
pub fn json_rpc_error(request: &Value, problem: &Value) -> Option<Value> {
    let answer = |request: &Value| {
        // MCP and A2A keep the range from -32768 to -32000 for themselves, so we use HTTP's codes.
        let error =
            json!({"code": problem["status"], "message": message(problem), "data": problem});
        (request["jsonrpc"] == "2.0")
            .then(|| json!({"jsonrpc": "2.0", "id": request["id"], "error": error}))
    };
    match request.as_array() {
        Some(batch) => {
            let calls = batch.iter().filter(|member| !member["id"].is_null()).take(MAX_BATCH);
            let answers: Vec<_> = calls.filter_map(answer).collect();
            if answers.is_empty() { answer(batch.first()?) } else { Some(answers.into()) }
        }
        None => answer(request),
    }
}

/// Whether a JSON-RPC request is A2A's. MCP has some of the same names, but says `taskId`.
pub fn is_a2a_call(request: &Value) -> bool {
    request["method"].as_str().is_some_and(|name| {
        a2a::method(name).is_some()
            && !(matches!(name, "tasks/get" | "tasks/cancel") && request["params"]["id"].is_null())
    })
}

/// Adds the `google.rpc.Status` that A2A's REST clients read. They show its message only for a
/// reason that A2A defines.
pub fn shape_rest_error(problem: &mut Value, is_version_0_3: bool) {
    if is_version_0_3 {
        problem["type"] = "UnsupportedOperationError".into();
        problem["message"] = message(problem).into();
    }
    let reason = json!({
        "@type": "type.googleapis.com/google.rpc.ErrorInfo",
        "reason": "UNSUPPORTED_OPERATION",
        "domain": "a2a-protocol.org",
    });
    problem["error"] =
        json!({"code": problem["status"], "message": message(problem), "details": [reason]});
}
