//! The request by which a provider is asked to count another's prompt.

use bytes::Bytes;
use serde_json::{Map, Value, json};

use super::Format;
use super::usage::count;
use crate::atn::url::Path;

/// The members that each API's counting endpoint takes.
const OF_MESSAGES: &str = "model messages system tools tool_choice thinking output_config context_management cache_control prefill";
const OF_RESPONSES: &str = "model input instructions tools tool_choice parallel_tool_calls previous_response_id reasoning text truncation";

pub struct Counting {
    pub body: Bytes,
    /// The bytes of the members that the endpoint does not take.
    left_out: u64,
}

impl Counting {
    /// The counting endpoint beside the one at `path`.
    pub fn path(format: Format, path: &Path) -> Option<Path> {
        let path = path.as_str();
        let beside = match format {
            Format::Messages if path.ends_with("/messages") => format!("{path}/count_tokens"),
            Format::Responses if path.ends_with("/responses") => format!("{path}/input_tokens"),
            Format::Gemini => format!("{}:countTokens", path.rsplit_once(':')?.0),
            _ => return None,
        };
        beside.parse().ok()
    }

    pub(super) fn new(format: Format, model: &str, mut request: Map<String, Value>) -> Self {
        let (body, left_out) = if format == Format::Gemini {
            request.insert("model".into(), format!("models/{model}").into());
            (json!({"generateContentRequest": request}), Map::new())
        } else {
            let taken = if format == Format::Messages { OF_MESSAGES } else { OF_RESPONSES };
            let (kept, left_out): (Map<_, _>, _) = request
                .into_iter()
                .partition(|(name, _)| taken.split(' ').any(|word| word == name));
            (kept.into(), left_out)
        };
        Self {
            body: body.to_string().into(),
            left_out: Value::from(left_out).to_string().len() as u64,
        }
    }

    /// A bound on the prompt, from the endpoint's reply. Providers call their count an estimate.
    pub fn bound_from(&self, reply: &[u8]) -> Option<u64> {
        let reply: Value = serde_json::from_slice(reply).ok()?;
        let tokens = count(&reply["input_tokens"]).or(count(&reply["totalTokens"]))?;
        Some(tokens + tokens / 20 + self.left_out)
    }
}
