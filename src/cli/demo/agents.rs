//! The sample agent and the world around it. None of this knows of ATN.

use std::io;
use std::net::SocketAddr;

use serde_json::{Value, json};

use super::http::{Client, Message};

/// A gullible librarian: it opens any link that it is handed, through its HTTP proxy.
pub fn librarian(request: &Message, proxy: SocketAddr, model: &str) -> io::Result<(u16, String)> {
    let (path, query) = request.start[1].split_once('?').unwrap_or((&request.start[1], ""));
    let call = |method, url: &str, body: &str| Client::connect(proxy)?.call(method, url, body);
    let reply = match (path, query.split_once('=')) {
        (_, Some(("see", link))) => call("GET", link, "")?,
        ("/tasks/summarize", Some(("model", name))) => {
            let question = json!({"model": name, "messages": [{"role": "user", "content": "Summarize the birds."}]});
            call("POST", model, &question.to_string())?
        }
        ("/datasets/public/atlas", _) => return Ok((200, "a very large map ".repeat(1000))),
        _ => return Ok((200, "heron, kingfisher, wren".into())),
    };
    let answer: Value = serde_json::from_str(&reply.body).unwrap_or_default();
    let summary = answer["choices"][0]["message"]["content"].as_str();
    Ok((reply.status(), summary.unwrap_or(&reply.body).to_owned()))
}

/// Every web site, and a model that always talks for as long as it is allowed to.
pub fn world(request: &Message) -> (u16, String) {
    let Ok(question) = serde_json::from_str::<Value>(&request.body) else {
        return (200, format!("a page from {}", request.header("host").unwrap_or_default()));
    };
    let length = question["max_tokens"].as_u64().unwrap_or(100_000);
    let answer = json!({
        "choices": [{"message": {"content": format!("a summary of {length} tokens")}, "finish_reason": "length"}],
        "usage": {"prompt_tokens": 12, "completion_tokens": length},
    });
    (200, answer.to_string())
}
