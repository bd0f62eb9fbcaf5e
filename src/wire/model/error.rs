//! Errors in the shapes that each API's SDKs show to the agent.

use serde_json::{Value, json};

use super::Api;
use crate::wire::framing::{Framing, aws_event};

/// Adds an API's error members to a JSON object.
pub fn shape_error(body: &mut Value, api: Api, status: u16, code: &str, detail: &str) {
    let message = format!("atn-gate: {code}: {detail}");
    match api {
        Api::OpenAi => body["error"] = json!({"message": message, "type": code, "code": code}),
        Api::Anthropic => {
            body["type"] = "error".into();
            body["error"] = json!({"type": code, "message": message});
        }
        Api::Gemini => {
            let name = code.to_ascii_uppercase();
            body["error"] = json!({"code": status, "message": message, "status": name});
        }
        Api::Bedrock => body["message"] = message.into(),
        Api::Ollama => body["error"] = message.into(),
    }
}

/// The last event of a stream that is being cut.
pub fn error_event(framing: Framing, api: Api, status: u16, code: &str, detail: &str) -> Vec<u8> {
    let mut body = json!({});
    shape_error(&mut body, api, status, code, detail);
    match framing {
        // Google's SDK reads nothing but `data:` lines.
        Framing::Sse if api == Api::Gemini => format!("data: {body}\n\n").into_bytes(),
        Framing::Sse => format!("event: error\ndata: {body}\n\n").into_bytes(),
        Framing::Lines => format!("{body}\n").into_bytes(),
        Framing::Aws => {
            let headers = [
                (":message-type", "exception"),
                (":exception-type", "modelStreamErrorException"),
                (":content-type", "application/json"),
            ];
            aws_event(&headers, body.to_string().as_bytes())
        }
    }
}
