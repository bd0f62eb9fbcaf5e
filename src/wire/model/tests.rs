use serde_json::{Value, json};

use super::*;
use crate::wire::coding::Coding;

fn request(format: Format, body: &str) -> Result<ModelRequest, String> {
    ModelRequest::parse(format, None, body.to_owned().into(), Server::Other)
}

fn inventory(format: Format, body: Value) -> Inventory {
    request(format, &body.to_string()).unwrap().inventory
}

fn rewritten(format: Format, body: &str, cap: u64) -> Option<String> {
    let body = request(format, body).unwrap().rewritten(Some(cap)).unwrap()?;
    Some(String::from_utf8(body.to_vec()).unwrap())
}

fn streamed(format: Format, events: &[Value]) -> Meter {
    let mut meter = Meter::new(format, false);
    for event in events {
        meter.event(event.to_string().as_bytes());
    }
    meter
}

fn usage(input: u64, cache_read: u64, cache_write: u64, output: u64) -> Usage {
    Usage { input, cache_read, cache_write, cache_write_long: None, output }
}

#[test]
fn only_known_endpoints_are_metered_or_free() {
    let metered =
        |format, model: Option<&str>| Endpoint::Metered { format, model: model.map(str::to_owned) };
    for (api, call, expected) in [
        (Api::OpenAi, "POST /openai/v1/chat/completions", metered(Format::Chat, None)),
        (
            Api::OpenAi,
            "POST /openai/deployments/d/embeddings",
            metered(Format::Embeddings, Some("d")),
        ),
        (Api::OpenAi, "GET /v1/models/gpt-4o", Endpoint::Free),
        (Api::OpenAi, "POST /v1/batches", Endpoint::Unknown),
        (Api::OpenAi, "POST /v1/batches;/responses", Endpoint::Unknown),
        (Api::OpenAi, "GET /v1/responses", Endpoint::Unknown),
        (Api::OpenAi, "POST /v1/threads/t/messages", Endpoint::Unknown),
        (Api::Anthropic, "POST /v1/messages/count_tokens", Endpoint::Free),
        (Api::Anthropic, "POST /v1/messages/batches", Endpoint::Unknown),
        (
            Api::Gemini,
            "POST /v1beta/models/g%3AgenerateContent",
            metered(Format::Gemini, Some("g")),
        ),
        (Api::Gemini, "POST /v1beta/models/g:batchGenerateContent", Endpoint::Unknown),
        (
            Api::Bedrock,
            "POST /model/a.b%3A0/converse-stream",
            metered(Format::Converse, Some("a.b:0")),
        ),
        (Api::Bedrock, "POST /model/a.b/invoke", Endpoint::Unknown),
        (Api::Ollama, "POST /v1/chat/completions", metered(Format::Chat, None)),
        (Api::Ollama, "POST /api/pull", Endpoint::Unknown),
    ] {
        let (method, path) = call.split_once(' ').unwrap();
        assert_eq!(
            api.endpoint(&method.parse().unwrap(), &path.parse().unwrap()),
            expected,
            "{call}"
        );
    }
}

#[test]
fn lowering_the_cap_changes_no_other_value() {
    let body = r#"{"seed":12345678901234567890123,"max_tokens":900,"x":[1.10, "\u00e9"]}"#;
    assert_eq!(rewritten(Format::Chat, body, 50).unwrap(), body.replace(":900,", ":50,"));
    assert_eq!(rewritten(Format::Chat, body, 900), None);
}

#[test]
fn the_cap_goes_where_each_api_reads_it() {
    for (format, body, expected) in [
        (Format::Chat, r#"{"max_tokens":-1}"#, r#"{"max_tokens":7}"#),
        (
            Format::Chat,
            r#"{"max_tokens":1,"max_completion_tokens":99}"#,
            r#"{"max_tokens":1,"max_completion_tokens":7}"#,
        ),
        (Format::Chat, r#"{"n_predict":1}"#, r#"{"n_predict":1,"max_tokens":7}"#),
        (Format::Responses, r#"{"max_output_tokens":null}"#, r#"{"max_output_tokens":7}"#),
        (Format::Gemini, "{}", r#"{"generationConfig":{"maxOutputTokens":7}}"#),
        (
            Format::Gemini,
            r#"{"generation_config":{"max_output_tokens":9}}"#,
            r#"{"generation_config":{"max_output_tokens":7}}"#,
        ),
        (
            Format::Converse,
            r#"{"inferenceConfig":{"topP":1}}"#,
            r#"{"inferenceConfig":{"topP":1,"maxTokens":7}}"#,
        ),
        (Format::Ollama, r#"{"options":{"num_predict":-1}}"#, r#"{"options":{"num_predict":7}}"#),
    ] {
        assert_eq!(rewritten(format, body, 7).unwrap(), expected);
    }
}

#[test]
fn a_body_that_a_server_could_read_otherwise_is_refused() {
    for (format, body) in [
        (Format::Chat, r#"{"max_tokens":1,"max_tokens":9999}"#),
        (Format::Chat, r#"{"max_tokens":1,"MAX_TOKENS":9999}"#),
        (Format::Chat, r#"{"max_to\u212Aens":9999}"#),
        (Format::Chat, r#"{"max_tokens":"9999"}"#),
        (Format::Chat, r#"{"n":"128"}"#),
        (Format::Chat, r#"{"model":"cheap","Model":"dear"}"#),
        (Format::Gemini, r#"{"generationConfig":{},"generation_config":{}}"#),
        (Format::Chat, "[]"),
    ] {
        assert!(request(format, body).is_err(), "{body}");
    }
}

#[test]
fn what_the_provider_would_do_for_the_agent_is_found() {
    use ProviderCall::{Fetch, Server, Tool};
    let url = || "https://x.example/a".to_owned();
    let user = |part: Value| json!([{"role": "user", "content": [part]}]);
    for (format, body, expected) in [
        (
            Format::Responses,
            json!({"tools": [{"type": "mcp", "server_url": url()}]}),
            Server(url()),
        ),
        (Format::Responses, json!({"tools": [{"type": "web_search"}]}), Tool("web_search".into())),
        (Format::Responses, json!({"tools": [{"type": "brand_new"}]}), Tool("brand_new".into())),
        (
            Format::Responses,
            json!({"input": user(json!({"type": "input_file", "file_url": url()}))}),
            Fetch(url()),
        ),
        (Format::Chat, json!({"web_search_options": {}}), Tool("websearchoptions".into())),
        (
            Format::Chat,
            json!({"messages": user(json!({"type": "image_url", "image_url": {"url": url()}}))}),
            Fetch(url()),
        ),
        (Format::Messages, json!({"mcp_servers": [{"url": url()}]}), Server(url())),
        (
            Format::Messages,
            json!({"messages": user(json!({"type": "document", "source": {"type": "url", "url": url()}}))}),
            Fetch(url()),
        ),
        (
            Format::Messages,
            json!({"messages": user(json!({"type": "tool_addition", "tool": {"definition": {"type": "web_fetch_1"}}}))}),
            Tool("web_fetch_1".into()),
        ),
        (
            Format::Chat,
            json!({"messages": [{"type": "image", "source": "decoy", "content": [{"image_url": url()}]}]}),
            Fetch(url()),
        ),
        (Format::Gemini, json!({"tools": {"google_search": {}}}), Tool("googlesearch".into())),
        (
            Format::Gemini,
            json!({"contents": [{"parts": [{"fileData": {"fileUri": url()}}]}]}),
            Fetch(url()),
        ),
        (
            Format::Converse,
            json!({"toolConfig": {"tools": [{"systemTool": {}}]}}),
            Tool("systemtool".into()),
        ),
    ] {
        assert_eq!(inventory(format, body.clone()).provider_calls, [expected], "{body}");
    }
}

#[test]
fn the_agents_own_tools_and_data_are_not_taken_for_the_providers() {
    let data = json!({"file": "https://x.example/a", "image": "x".repeat(999), "type": "mcp"});
    let found = inventory(
        Format::Messages,
        json!({
            "tools": [{"name": "f", "input_schema": data}, {"type": "bash_20250124", "name": "bash"}],
            "messages": [{"role": "assistant", "content": [{"type": "tool_use", "id": "1", "input": data}]}],
            "metadata": data,
        }),
    );
    assert_eq!(
        (found.provider_calls, found.images, found.media_bytes, found.open_ended),
        (vec![], 0, 0, None)
    );
}

#[test]
fn anthropics_counts_overwrite_and_do_not_add_up() {
    let start = json!({"input_tokens": 10, "cache_read_input_tokens": 100, "cache_creation_input_tokens": 5, "output_tokens": 1});
    let mut meter = streamed(
        Format::Messages,
        &[
            json!({"type": "message_start", "message": {"usage": start}}),
            json!({"type": "content_block_delta", "delta": {"type": "text_delta", "text": "abc"}}),
        ],
    );
    assert_eq!(
        meter.reading(),
        Reading::Partial { so_far: Some(usage(10, 100, 5, 1)), shown_bytes: 3 }
    );
    let last = json!({"type": "message_delta", "usage": {"cache_read_input_tokens": 100, "output_tokens": 7}});
    meter.event(last.to_string().as_bytes());
    meter.event(br#"{"type":"message_stop"}"#);
    assert_eq!(meter.reading(), Reading::Reported(usage(10, 100, 5, 7)));
}

#[test]
fn a_response_that_hit_its_cap_or_failed_still_counts() {
    for status in ["completed", "incomplete", "failed"] {
        let stated = json!({"input_tokens": 30, "input_tokens_details": {"cached_tokens": 20}, "output_tokens": 9});
        let event = json!({"type": format!("response.{status}"), "response": {"status": status, "usage": stated}});
        assert_eq!(
            streamed(Format::Responses, &[event]).reading(),
            Reading::Reported(usage(10, 20, 0, 9))
        );
    }
}

#[test]
fn geminis_thinking_counts_once_whether_apart_or_folded_in() {
    for candidates in [5, 45] {
        let stated = json!({"promptTokenCount": 10, "candidatesTokenCount": candidates, "thoughtsTokenCount": 40, "totalTokenCount": 55});
        let mut meter = Meter::new(Format::Gemini, false);
        meter.piece(json!([{}, {"usageMetadata": stated}]).to_string().as_bytes());
        meter.end(Coding::Identity);
        assert_eq!(meter.reading(), Reading::Reported(usage(10, 0, 0, 45)));
    }
}

#[test]
fn usage_that_is_missing_or_nonsense_is_not_taken_for_zero() {
    for body in [
        r#"{}"#,
        r#"{"usage":null}"#,
        r#"{"usage":{"prompt_tokens":-1,"completion_tokens":2}}"#,
        r#"{"usage":{"prompt_tokens":1}}"#,
        "<html>",
    ] {
        let mut meter = Meter::new(Format::Chat, false);
        meter.piece(body.as_bytes());
        meter.end(Coding::Identity);
        assert_eq!(meter.reading(), Reading::Unknown, "{body}");
    }
}

#[test]
fn each_nested_tool_is_looked_at_once() {
    let nest = |inner, _| json!({"type": "namespace", "type_": "namespace", "tools": [inner]});
    let tool = (0..50).fold(json!({"type": "web_search"}), nest);
    assert_eq!(inventory(Format::Responses, json!({"tools": [tool]})).provider_calls.len(), 1);
}
