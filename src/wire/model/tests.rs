use serde_json::{Value, json};

use super::*;

fn request(format: Format, body: &str) -> Result<ModelRequest, String> {
    ModelRequest::parse(
        &Target { format, model: None, provider: &Provider::RELAY },
        body.to_owned().into(),
    )
}

fn inventory(format: Format, body: Value) -> Content {
    request(format, &body.to_string()).unwrap().inventory.content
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
    Usage { input, cache_read, cache_write, output, ..Usage::default() }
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
        (Api::OpenAi, "POST /v1/batches", Endpoint::Unpriced("a batch")),
        (Api::OpenAi, "POST /v1/batches;/responses", Endpoint::Disguised),
        (Api::OpenAi, "GET /v1/responses", Endpoint::Unknown),
        (Api::OpenAi, "GET /v1/models/ft:gpt-4o:acme::x1", Endpoint::Free),
        (Api::Anthropic, "POST /v1/complete", Endpoint::Unpriced("a model's work")),
        (Api::Anthropic, "POST /api/event_logging/batch", Endpoint::Unknown),
        (Api::Gemini, "POST /batch", Endpoint::Unpriced("a batch")),
        (
            Api::Gemini,
            "POST /google.ai.v1.Service/GenerateContent",
            Endpoint::Unpriced("a gRPC call"),
        ),
        (Api::Gemini, "POST /v1/reasoningEngines/1:query", Endpoint::Unpriced("an agent's run")),
        (Api::Gemini, "GET /v1beta/models/g:generateContent", Endpoint::Disguised),
        (Api::OpenAi, "POST /v1/threads/t/messages", Endpoint::Unknown),
        (Api::Anthropic, "POST /v1/messages/count_tokens", Endpoint::Counting(Format::Messages)),
        (Api::Anthropic, "POST /v1/messages/batches", Endpoint::Unpriced("a batch")),
        (
            Api::Gemini,
            "POST /v1beta/models/g%3AgenerateContent",
            metered(Format::Gemini, Some("g")),
        ),
        (Api::Gemini, "POST /v1beta/models/g:batchGenerateContent", Endpoint::Unpriced("a batch")),
        (
            Api::Bedrock,
            "POST /model/a.b%3A0/converse-stream",
            metered(Format::Converse, Some("a.b:0")),
        ),
        (Api::Bedrock, "POST /model/a.b/invoke", metered(Format::Invoke, Some("a.b"))),
        (
            Api::Bedrock,
            "POST /model/arn%3Aa%2Fus.claude-x/invoke",
            metered(Format::Messages, Some("arn:a/us.claude-x")),
        ),
        (
            Api::Gemini,
            "POST /v1/publishers/anthropic/models/claude-x:streamRawPredict",
            metered(Format::Messages, Some("claude-x")),
        ),
        (Api::Gemini, "POST /v1internal:streamGenerateContent", metered(Format::CodeAssist, None)),
        (
            Api::Gemini,
            "POST /v1beta/models/e:batchEmbedContents",
            metered(Format::GeminiEmbed, Some("e")),
        ),
        (Api::OpenAi, "POST //V1/Chat/%63ompletions/", metered(Format::Chat, None)),
        (Api::OpenAi, "POST /v1/chat%2Fcompletions", Endpoint::Disguised),
        (Api::OpenAi, "POST /v1/completions", metered(Format::Completions, None)),
        (Api::OpenAi, "POST /v1/responses/compact", metered(Format::Compact, None)),
        (Api::OpenAi, "POST /v1/moderations", Endpoint::Counting(Format::Responses)),
        (Api::OpenAi, "POST /v1/responses/r/cancel", Endpoint::Free),
        (Api::OpenAi, "DELETE /v1/responses/r", Endpoint::Free),
        (Api::OpenAi, "GET /v1/models/org%2Fname", Endpoint::Free),
        (Api::OpenAi, "GET /v1/models/x%2F..y%2Forganization", Endpoint::Unknown),
        (Api::OpenAi, "GET /v1/organization/projects/p/files", Endpoint::Unknown),
        (Api::OpenAi, "POST /v1/files", Endpoint::Unknown),
        (Api::Ollama, "POST /v1/chat/completions", metered(Format::Chat, None)),
        (Api::Ollama, "POST /api/pull", Endpoint::Unknown),
    ] {
        let (method, path) = call.split_once(' ').unwrap();
        assert_eq!(
            Endpoint::of(Some(api), &method.parse().unwrap(), &path.parse().unwrap(), false),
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
        meter.end();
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
        meter.end();
        assert_eq!(meter.reading(), Reading::Unknown, "{body}");
    }
}

#[test]
fn each_nested_tool_is_looked_at_once() {
    let nest = |inner, _| json!({"type": "namespace", "type_": "namespace", "tools": [inner]});
    let tool = (0..50).fold(json!({"type": "web_search"}), nest);
    assert_eq!(inventory(Format::Responses, json!({"tools": [tool]})).provider_calls.len(), 1);
}

#[test]
fn a_known_size_is_recalled_only_for_what_the_server_surely_read() {
    let prompt = |body: Value| request(Format::Chat, &body.to_string()).unwrap().prompt("here");
    let (long, short) = (json!({"content": "long"}), json!({"content": "short"}));
    for (first, second, is_recalled) in [
        (json!({"messages": [long]}), json!({"messages": [long, short]}), true),
        (json!({"messages": [short]}), json!({"messages": [long, short]}), false),
        (json!({"input": [long]}), json!({"messages": [long]}), false),
        (json!({"input": [long], "messages": [short]}), json!({"messages": [long, short]}), false),
        (
            json!({"system": "long", "System": "", "messages": [short]}),
            json!({"system": "long", "messages": [short]}),
            false,
        ),
        (
            json!({"instructions": "long", "messages": [short]}),
            json!({"system": "long", "messages": [short]}),
            false,
        ),
    ] {
        let print = prompt(first.clone()).print().cloned();
        let known = |key: &_| Some((print.clone().filter(|print| print.key == *key)?, 10));
        assert_eq!(prompt(second).since_known(known).is_some(), is_recalled, "{first}");
    }
}

#[test]
fn a_decoy_member_hides_no_address_and_a_files_name_is_none() {
    let source = json!({"type": "url", "url": "https://a.test/"});
    for (part, fetches) in [
        (json!({"Type": "text", "type": "image", "source": source}), true),
        (json!({"type": "document", "Source": {"type": "text"}, "source": source}), true),
        (json!({"file": {"filename": "at-10:00.pdf", "file_data": "data:;base64,AA"}}), false),
    ] {
        let content = inventory(Format::Messages, json!({"messages": [{"content": [part]}]}));
        assert_eq!(!content.provider_calls.is_empty(), fetches, "{part}");
    }
}

#[test]
fn a_pdfs_pages_are_counted_however_their_names_are_spelled() {
    use base64::prelude::{BASE64_STANDARD, Engine};
    for (objects, tokens) in [
        ("<</Type/Pages/Count 2>> <</Type/Page>> <</Type/Page>>", Some(10_000)),
        ("<</Type/Pages/C#6Funt 100>> <</Type/Page>>", Some(500_000)),
        ("<</Type/P#61ge>> <</Type/P#61ge>> <</Type/Page>>", Some(15_000)),
        ("<</Type/Page>> <</Encr#79pt 1 0 R>>", None),
        ("<</Type/Catalog>>", None),
    ] {
        let file = BASE64_STANDARD.encode(format!("%PDF-1.4 {objects}"));
        assert_eq!(pdf::tokens(&file), tokens, "{objects}");
    }
}

#[test]
fn a_list_of_models_without_end_is_refused() {
    let listing = |count| request(Format::Chat, &json!({"models": vec!["m"; count]}).to_string());
    assert!(listing(32).is_ok());
    assert!(listing(33).is_err_and(|why| why.contains("more than 32")));
}
