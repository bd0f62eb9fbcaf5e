//! Follows one model reply and works out what it used.

use base64::prelude::{BASE64_STANDARD, Engine};
use http::HeaderMap;
use serde_json::Value;

use super::skim::Skimmed;
use super::usage::{MOST_TOKENS, Report, count, invocation, is_usage_chunk, output_bytes};
use super::{Format, Statement, Usage};
use crate::wire::object::{items, parse_leniently};

/// The largest reply that is read for its usage when it does not come as a stream of events.
const MAX_WHOLE: usize = 128 << 20;

/// Over a whole reply, no tokenizer averages more bytes for each token than this.
const MAX_BYTES_PER_TOKEN: u64 = 16;

/// What a reply is known to have used.
#[derive(Debug, PartialEq, Eq)]
pub enum Reading {
    /// The provider's own final count.
    Reported(Usage),
    /// A stream that ended without one.
    Partial {
        so_far: Option<Usage>,
        /// Bytes of generated text, which bound the tokens that were shown.
        shown_bytes: u64,
    },
    Unknown,
}

pub struct Meter {
    format: Format,
    /// We asked for the usage chunk, so the client does not expect it.
    hides_usage: bool,
    report: Report,
    statement: Statement,
    counted: Option<u64>,
    whole: Vec<u8>,
    saw_events: bool,
    shown_bytes: u64,
    shown_events: u64,
}

impl Meter {
    pub fn new(format: Format, hides_usage: bool) -> Self {
        Self {
            format,
            hides_usage,
            report: Report::default(),
            statement: Statement::default(),
            counted: None,
            whole: Vec::new(),
            saw_events: false,
            shown_bytes: 0,
            shown_events: 0,
        }
    }

    /// Takes in one event's data, and says whether the client should get the event.
    pub fn event(&mut self, data: &[u8]) -> bool {
        if data == b"[DONE]" {
            self.report.has_finished = true;
            self.report.is_final |= self.report.usage.is_some();
        }
        let Some(event) = parse_leniently(data) else {
            return true;
        };
        let event = unwrap_chunk(&event).unwrap_or(event);
        self.saw_events = true;
        self.report.observe(self.format, &event);
        self.statement.observe(&event);
        let bytes = output_bytes(self.format, &event);
        self.shown_bytes += bytes;
        self.shown_events += u64::from(bytes > 0);
        !(self.hides_usage && is_usage_chunk(&event))
    }

    /// Takes in a piece of a reply that is not a stream of events.
    pub fn piece(&mut self, piece: &[u8]) {
        if self.whole.len() <= MAX_WHOLE {
            self.whole.extend_from_slice(piece);
        }
    }

    pub fn held(&self) -> usize {
        self.whole.len()
    }

    /// Notes that the body ended cleanly.
    pub fn end(&mut self) {
        self.report.is_final |= self.report.has_finished;
        let body = std::mem::take(&mut self.whole);
        // Without `alt=sse`, Gemini streams one JSON array.
        let Ok(Skimmed(reply)) = serde_json::from_slice(&body) else { return };
        for part in items(&reply) {
            self.report.observe(self.format, part);
            self.statement.observe(part);
            self.report.is_final = true;
        }
        self.counted = count(&reply["input_tokens"]).or(count(&reply["totalTokens"]));
    }

    /// Takes in the reply's headers, in which Bedrock counts what is not streamed.
    pub fn head(&mut self, headers: &HeaderMap) {
        if matches!(self.format, Format::Invoke | Format::Embeddings) {
            self.report.conclude(invocation(|name| {
                let dashed = name
                    .chars()
                    .flat_map(|c| c.is_uppercase().then_some('-').into_iter().chain([c]));
                let value =
                    headers.get(format!("x-amzn-bedrock-{}", dashed.collect::<String>()))?;
                Some(value.to_str().ok()?.parse::<u64>().ok()?.min(MOST_TOKENS))
            }));
        }
    }

    /// The output so far: the provider's running count, or the least that the text can be.
    pub fn least_output(&self) -> u64 {
        let reported = self.report.usage.map_or(0, |usage| usage.output);
        // A few servers split one token over several events, so events count with some slack.
        let by_events = self.shown_events - self.shown_events / 8;
        let by_text = by_events.max(self.shown_bytes / MAX_BYTES_PER_TOKEN);
        reported.max(by_text.saturating_sub(8))
    }

    /// Whether the provider has stopped generating, so that a cut would save nothing.
    pub fn is_over(&self) -> bool {
        self.report.is_final || self.report.has_finished
    }

    pub fn reading(&self) -> Reading {
        match self.report.usage {
            Some(usage) if self.report.is_final => Reading::Reported(usage),
            so_far if self.saw_events => Reading::Partial { so_far, shown_bytes: self.shown_bytes },
            _ => Reading::Unknown,
        }
    }

    pub fn statement(&self) -> &Statement {
        &self.statement
    }

    /// The answer of an endpoint that only counts a prompt's tokens.
    pub fn counted(&self) -> Option<u64> {
        self.counted
    }
}

/// Bedrock's `invoke` wraps each of the model's own events as `{"bytes": BASE64}`.
fn unwrap_chunk(event: &Value) -> Option<Value> {
    serde_json::from_slice(&BASE64_STANDARD.decode(event.get("bytes")?.as_str()?).ok()?).ok()
}
