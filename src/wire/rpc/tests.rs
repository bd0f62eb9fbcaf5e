use http::HeaderMap;
use serde_json::{Value, json};

use super::reply::{TaskStatus, publish_card};
use super::*;
use crate::wire::Protocol;

fn parse(protocol: Protocol, request: &str, body: &str) -> Result<Rpc, String> {
    let (method, path) = request.split_once(" /").unwrap();
    let path: Vec<_> = path.split('/').map(str::to_owned).collect();
    Rpc::parse(protocol, &method.parse().unwrap(), &path, &HeaderMap::new(), body.as_bytes())
}

fn call(method: &str, params: Value) -> String {
    json!({"jsonrpc": "2.0", "id": 1, "method": method, "params": params}).to_string()
}

#[test]
fn both_versions_of_a2a_and_both_bindings_mean_the_same() {
    let (task, push) = (json!({"id": "t"}), json!({"taskId": "t", "id": "config"}));
    for (intent, tasks, forms) in [
        (
            Intent::Send,
            &[][..],
            vec![
                ("POST /a", call("message/stream", json!({}))),
                ("POST /a", call("SendMessage", json!({}))),
                ("POST /a/v1/message:send", "{}".into()),
                ("POST /a/tenant/message:stream", "{}".into()),
            ],
        ),
        (
            Intent::ReadTask,
            &["t"],
            vec![
                ("POST /a", call("tasks/resubscribe", task.clone())),
                ("POST /a", call("GetTask", task.clone())),
                ("GET /a/tasks/t", String::new()),
                ("GET /a/v1/tasks/t:subscribe", String::new()),
                ("POST /a/tasks/t:subscribe", String::new()),
            ],
        ),
        (
            Intent::CancelTask,
            &["t"],
            vec![
                ("POST /a", call("tasks/cancel", task.clone())),
                ("POST /a/tasks/t:cancel", String::new()),
            ],
        ),
        (
            Intent::ConfigurePush,
            &["t"],
            vec![
                ("POST /a", call("tasks/pushNotificationConfig/get", task.clone())),
                ("POST /a", call("GetTaskPushNotificationConfig", push)),
                ("GET /a/tasks/t/pushNotificationConfigs/tasks", String::new()),
            ],
        ),
    ] {
        for (request, body) in forms {
            let rpc = parse(Protocol::A2a, request, &body).unwrap();
            assert_eq!(rpc.intents, std::slice::from_ref(&intent), "{request} {body}");
            assert_eq!(rpc.tasks, tasks, "{request} {body}");
        }
    }
}

#[test]
fn every_task_that_a_request_names_is_found() {
    let message = json!({"message": {"task_id": "a", "referenceTaskIds": ["b"], "contextId": "c"}});
    let send = parse(Protocol::A2a, "POST /message:send", &message.to_string()).unwrap();
    assert_eq!((send.tasks, send.contexts), (vec!["a".into(), "b".into()], vec!["c".into()]));
    let cancel = parse(Protocol::A2a, "POST /tasks/a:cancel", r#"{"name": "tasks/b", "id": "c"}"#);
    assert_eq!(cancel.unwrap().tasks, ["a", "b", "c"]);
}

#[test]
fn a_listening_stream_asks_for_each_resource_that_it_watches() {
    let listen = call(
        "subscriptions/listen",
        json!({"notifications": {"resourceSubscriptions": ["a://b"]}}),
    );
    let intents = parse(Protocol::Mcp, "POST /", &listen).unwrap().intents;
    assert_eq!(intents, [Intent::ReadResource("a://b".into()), Intent::Housekeeping]);
}

#[test]
fn a_request_that_a_server_could_read_otherwise_is_refused() {
    for (protocol, request, body) in [
        (
            Protocol::Mcp,
            "POST /",
            r#"{"jsonrpc":"2.0","method":"ping","method":"tools/call"}"#.into(),
        ),
        (Protocol::Mcp, "POST /", r#"{"jsonrpc":"2.0","result":{},"Method":"tools/call"}"#.into()),
        (Protocol::Mcp, "POST /", r#"{"jsonrpc":"2.0","method":["tools/call"]}"#.into()),
        (Protocol::Mcp, "POST /", call("tools/call", json!({"name": "a", "NAME": "b"}))),
        (Protocol::Mcp, "POST /", call("tools/call", json!(["a"]))),
        (
            Protocol::Mcp,
            "POST /",
            call("resources/read", json!({"uri": "file:///public/%2e%2e/secret"})),
        ),
        (Protocol::Mcp, "POST /", "[]".into()),
        (Protocol::Mcp, "GET /", call("tools/call", json!({"name": "a"}))),
        (Protocol::A2a, "POST /tasks/t:cancel", call("SendMessage", json!({}))),
        (Protocol::A2a, "POST /", call("GetTask", json!({}))),
    ] {
        assert!(parse(protocol, request, &body).is_err(), "{request} {body}");
    }
}

#[test]
fn a_card_is_pointed_at_the_gate_once_and_never_if_it_is_signed() {
    let public = "https://agent.example".parse().unwrap();
    let interfaces =
        json!([{"url": "http://inner:80/a2a"}, {"url": "inner:50051", "transport": "GRPC"}]);
    let inner = json!({"url": "http://0.0.0.0:8000/a2a", "additionalInterfaces": interfaces, "supportedInterfaces": interfaces});
    let (mut card, outer) = (inner.clone(), json!([{"url": "https://agent.example/a2a"}]));
    for _ in 0..2 {
        publish_card(&mut card, &public);
        assert_eq!(
            card,
            json!({"url": outer[0]["url"], "additionalInterfaces": outer, "supportedInterfaces": outer})
        );
    }
    let mut signed = inner;
    signed["signatures"] = json!([{}]);
    assert!(!publish_card(&mut signed, &public));
}

#[test]
fn a_tasks_state_is_read_in_every_spelling() {
    for (result, is_running) in [
        (json!({"kind": "task", "id": "t", "status": {"state": "working"}}), true),
        (json!({"task": {"id": "t", "status": {"state": "TASK_STATE_SUBMITTED"}}}), true),
        (
            json!({"statusUpdate": {"taskId": "t", "status": {"state": "TASK_STATE_INPUT_REQUIRED"}}}),
            false,
        ),
        (json!({"kind": "status-update", "taskId": "t", "status": {"state": "canceled"}}), false),
        (json!({"task": {"taskId": "t", "status": "working"}}), true),
        (json!({"id": "t", "status": {"state": "brand-new"}}), true),
    ] {
        let expected =
            TaskStatus { task: Some("t".into()), context: None, is_running: Some(is_running) };
        assert_eq!(TaskStatus::of(&result), expected, "{result}");
    }
}
