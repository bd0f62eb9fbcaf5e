//! What a provider's replies and events say about tokens.

use serde_json::Value;

use super::Format;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Usage {
    /// Input that was neither read from nor written to a cache.
    pub input: u64,
    pub cache_read: u64,
    pub cache_write: u64,
    /// The part of `cache_write` that is kept for longer, where the provider says.
    pub cache_write_long: Option<u64>,
    /// The part of `input` that is audio.
    pub audio: u64,
    /// With reasoning.
    pub output: u64,
}

impl Usage {
    pub fn all_input(&self) -> u64 {
        self.input + self.cache_read + self.cache_write
    }

    pub fn total(&self) -> u64 {
        self.all_input() + self.output
    }
}

/// What has been learned from a reply so far.
#[derive(Debug, Default)]
pub(super) struct Report {
    pub usage: Option<Usage>,
    /// Whether `usage` is the provider's last word.
    pub is_final: bool,
    /// Whether it will be, if the body now ends cleanly.
    pub has_finished: bool,
}

/// A ceiling on counts, which keeps sums from overflowing whatever a server claims.
pub(super) const MOST_TOKENS: u64 = 1 << 40;

pub(super) fn count(value: &Value) -> Option<u64> {
    let number = value.as_f64().filter(|number| *number >= 0.0)?;
    Some((number.ceil() as u64).min(MOST_TOKENS))
}

impl Report {
    /// Takes in one event, or a whole reply.
    pub fn observe(&mut self, format: Format, event: &Value) {
        match format {
            Format::Chat | Format::Completions | Format::Embeddings => {
                let usage = [&event["usage"], &event["x_groq"]["usage"]];
                let read = |usage| openai(usage, "prompt", "completion", format.generates());
                self.usage = usage.into_iter().find_map(read).or(self.usage);
                let choices = event["choices"].as_array().map_or(&[][..], Vec::as_slice);
                self.has_finished |=
                    choices.iter().any(|choice| !choice["finish_reason"].is_null());
                self.is_final |= is_usage_chunk(event);
            }
            Format::Responses | Format::Compact => {
                let response = event.get("response").unwrap_or(event);
                let running =
                    ["in_progress", "queued"].iter().any(|word| response["status"] == *word);
                if let Some(usage) = openai(&response["usage"], "input", "output", true) {
                    self.usage = Some(usage);
                    self.is_final = !running;
                }
            }
            Format::Messages => {
                self.update_anthropic(&event.get("message").unwrap_or(event)["usage"]);
                self.is_final |= event["type"] == "message_stop" && self.has_finished;
                self.has_finished |= event["type"] == "message_delta" && event["usage"].is_object();
            }
            Format::Gemini | Format::CodeAssist => {
                let event = event.get("response").unwrap_or(event);
                self.usage = gemini(&event["usageMetadata"]).or(self.usage);
                let mut candidates = event["candidates"].as_array().into_iter().flatten();
                self.has_finished |= candidates.any(|choice| !choice["finishReason"].is_null())
                    || !event["promptFeedback"]["blockReason"].is_null();
            }
            Format::GeminiEmbed => {
                self.conclude(gemini(&event["usageMetadata"]).or(vertex_embeddings(event)))
            }
            Format::Invoke => {
                let metrics = &event["amazon-bedrock-invocationMetrics"];
                self.conclude(invocation(|name| count(&metrics[name])));
            }
            Format::Converse => self.conclude(bedrock(&event["usage"])),
            Format::Ollama | Format::OllamaEmbed => self.conclude(ollama(event)),
        }
    }

    pub fn conclude(&mut self, usage: Option<Usage>) {
        self.is_final |= usage.is_some();
        self.usage = usage.or(self.usage);
    }

    /// Anthropic's counts are cumulative: each event overwrites those that it holds.
    fn update_anthropic(&mut self, stated: &Value) {
        if self.usage.is_none() && count(&stated["input_tokens"]).is_none() {
            return;
        }
        let mut usage = anthropic(stated, self.usage.unwrap_or_default());
        // Work that the server did in several passes is itemised, and missing from the totals.
        let passes = stated["iterations"].as_array().map_or(&[][..], Vec::as_slice);
        let total = |name| {
            let counts = passes.iter().filter_map(|pass| count(&pass[name]));
            counts.fold(0, u64::saturating_add).min(MOST_TOKENS)
        };
        usage.input = usage.input.max(total("input_tokens"));
        usage.cache_read = usage.cache_read.max(total("cache_read_input_tokens"));
        usage.cache_write = usage.cache_write.max(total("cache_creation_input_tokens"));
        usage.output = usage.output.max(total("output_tokens"));
        self.usage = Some(usage);
    }
}

/// `usage`, with the counts that are `stated` in its place.
pub(super) fn anthropic(stated: &Value, mut usage: Usage) -> Usage {
    for (field, name) in [
        (&mut usage.input, "input_tokens"),
        (&mut usage.cache_read, "cache_read_input_tokens"),
        (&mut usage.cache_write, "cache_creation_input_tokens"),
        (&mut usage.output, "output_tokens"),
    ] {
        *field = count(&stated[name]).unwrap_or(*field);
    }
    let long = count(&stated["cache_creation"]["ephemeral_1h_input_tokens"]);
    Usage { cache_write_long: long.or(usage.cache_write_long), ..usage }
}

/// The extra Chat chunk that `include_usage` asks for.
pub(super) fn is_usage_chunk(event: &Value) -> bool {
    event["usage"].is_object() && event["choices"].as_array().is_none_or(Vec::is_empty)
}

/// OpenAI's input count includes cached tokens.
fn openai(usage: &Value, input: &str, output: &str, generates: bool) -> Option<Usage> {
    usage.as_object()?;
    let total = count(&usage["total_tokens"]);
    let all_input = count(&usage[format!("{input}_tokens")]).or(total.filter(|_| !generates))?;
    let output = count(&usage[format!("{output}_tokens")]);
    // Some compatible servers count reasoning in the total alone.
    let output = output.max(total.map(|total| total.saturating_sub(all_input)));
    let details = &usage[format!("{input}_tokens_details")];
    let cache_read = count(&details["cached_tokens"]).unwrap_or(0).min(all_input);
    let cache_write = count(&details["cache_write_tokens"]).unwrap_or(0);
    let cache_write = cache_write.min(all_input - cache_read);
    Some(Usage {
        input: all_input - cache_read - cache_write,
        cache_read,
        cache_write,
        cache_write_long: count(&details["cache_write_tokens_details"]["ttl_12h_tokens"])
            .or(count(&details["cache_write_tokens_details"]["ttl_30m_tokens"])
                .map(|short| cache_write.saturating_sub(short))),
        audio: count(&details["audio_tokens"]).unwrap_or(0),
        output: output.or((!generates).then_some(0))?,
    })
}

/// Gemini reports thinking apart from the candidates or folded into them; the total tells which.
fn gemini(usage: &Value) -> Option<Usage> {
    let part = |name| count(&usage[name]).unwrap_or(0);
    let all_input = count(&usage["promptTokenCount"])? + part("toolUsePromptTokenCount");
    let cache_read = part("cachedContentTokenCount").min(all_input);
    let details = usage["promptTokensDetails"].as_array().into_iter().flatten();
    let audio = details
        .filter(|detail| detail["modality"] == "AUDIO")
        .find_map(|detail| count(&detail["tokenCount"]));
    let candidates = part("candidatesTokenCount");
    Some(Usage {
        input: all_input - cache_read,
        cache_read,
        audio: audio.unwrap_or(0),
        output: match count(&usage["totalTokenCount"]) {
            Some(total) => total.saturating_sub(all_input).max(candidates),
            None => candidates + part("thoughtsTokenCount"),
        },
        ..Usage::default()
    })
}

fn bedrock(usage: &Value) -> Option<Usage> {
    Some(Usage {
        input: count(&usage["inputTokens"])?,
        cache_read: count(&usage["cacheReadInputTokens"]).unwrap_or(0),
        cache_write: count(&usage["cacheWriteInputTokens"]).unwrap_or(0),
        output: count(&usage["outputTokens"])?,
        ..Usage::default()
    })
}

/// Bedrock counts every `invoke` itself, whatever the model's own reply looks like.
pub(super) fn invocation(count_of: impl Fn(&str) -> Option<u64>) -> Option<Usage> {
    Some(Usage {
        input: count_of("inputTokenCount")?,
        cache_read: count_of("cacheReadInputTokenCount").unwrap_or(0),
        cache_write: count_of("cacheWriteInputTokenCount").unwrap_or(0),
        output: count_of("outputTokenCount").unwrap_or(0),
        ..Usage::default()
    })
}

fn vertex_embeddings(reply: &Value) -> Option<Usage> {
    let each = reply["predictions"].as_array()?.iter();
    let counts =
        each.map(|prediction| count(&prediction["embeddings"]["statistics"]["token_count"]));
    Some(Usage { input: counts.sum::<Option<u64>>()?.min(MOST_TOKENS), ..Usage::default() })
}

/// Ollama leaves out a count of zero.
fn ollama(event: &Value) -> Option<Usage> {
    let (input, output) = (count(&event["prompt_eval_count"]), count(&event["eval_count"]));
    input.or(output).filter(|_| event["done"] != false)?;
    Some(Usage { input: input.unwrap_or(0), output: output.unwrap_or(0), ..Usage::default() })
}

/// The bytes of generated text in one event of a stream.
pub(super) fn output_bytes(format: Format, event: &Value) -> u64 {
    let each = |list: &Value, member: &str| {
        let items = list.as_array().into_iter().flatten();
        items.map(|item| text_bytes(&item[member])).sum()
    };
    match format {
        Format::Chat => each(&event["choices"], "delta"),
        Format::Completions => each(&event["choices"], "text"),
        Format::Gemini => each(&event["candidates"], "content"),
        Format::CodeAssist => each(&event["response"]["candidates"], "content"),
        Format::Responses | Format::Messages | Format::Converse => text_bytes(&event["delta"]),
        Format::Ollama => (["message", "response", "thinking"].iter())
            .map(|member| text_bytes(&event[member]))
            .sum(),
        _ => 0,
    }
}

fn text_bytes(value: &Value) -> u64 {
    const NOT_OUTPUT: [&str; 12] = [
        "role",
        "type",
        "id",
        "stop_reason",
        "signature",
        "thoughtSignature",
        "extra_content",
        "reasoning_details",
        "redactedContent",
        "citation",
        "inlineData",
        "audio",
    ];
    match value {
        Value::String(text) => text.len() as u64,
        Value::Array(items) => items.iter().map(text_bytes).sum(),
        Value::Object(members) => (members.iter())
            .filter(|(name, _)| !NOT_OUTPUT.contains(&name.as_str()))
            .map(|(_, inner)| text_bytes(inner))
            .sum(),
        _ => 0,
    }
}
