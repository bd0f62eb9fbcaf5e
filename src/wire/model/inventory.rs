//! Everything in a model request that its size in bytes does not account for.

use serde_json::Value;

use super::Format;
use super::content::{Content, ProviderCall, Walker};
use crate::wire::object::{items, member, members};

/// More work on the same input, which is billed besides the reply.
#[derive(Debug, PartialEq, Eq)]
pub enum ExtraPass {
    /// Another model is tried if the first declines. Without a name, the provider chooses it.
    Fallback { model: Option<String>, cap: Option<u64>, tier: Option<String> },
    /// The conversation is summed up, if the input is at least this large.
    Summary { from_tokens: u64 },
}

#[derive(Debug, Default)]
pub struct Inventory {
    pub content: Content,
    /// The earlier reply whose context this request continues.
    pub previous_response: Option<String>,
    /// Whether it takes in context that can change on the provider's side.
    pub has_live_context: bool,
    /// The service tiers, speeds and regions that it names, in lower case.
    pub tiers: Vec<String>,
    /// Models of which one may answer in place of the one that it names.
    pub alternatives: Vec<String>,
    pub extra_passes: Vec<ExtraPass>,
    /// Predicted output, which is billed besides the reply if it proves wrong.
    pub predicted_bytes: u64,
    /// Whether it asks for a summary of the conversation, which takes no cap.
    pub compacts: bool,
    /// Whether it asks for more work than the cap covers.
    pub works_beyond_cap: bool,
    /// Output that is not text, and so has rates of its own.
    pub other_output: Option<String>,
    /// Something that is billed apart from tokens, at a price that the gate does not know.
    pub unpriced_extra: Option<&'static str>,
    /// Something that spends after the reply, or without any limit.
    pub unbounded: Option<String>,
    pub asks_to_reason: bool,
}

impl Inventory {
    pub fn take(format: Format, request: &Value) -> Self {
        Self::with_media(format, request).0
    }

    /// Also gives the strings that are inline media.
    pub(super) fn with_media(format: Format, request: &Value) -> (Self, Vec<&str>) {
        let (mut inventory, mut walker) = (Self::default(), Walker::default());
        for (name, value) in members(request) {
            inventory.note_option(&mut walker, format, &name, value);
        }
        inventory.content = walker.content;
        (inventory, walker.media)
    }

    /// Each of these is priced apart, which takes time.
    pub(super) fn check_size(&self) -> Result<(), String> {
        const MOST_PRICED: usize = 32;
        let models =
            self.alternatives.len() + self.extra_passes.len() + self.content.advisors.len();
        match models.max(self.tiers.len()) > MOST_PRICED {
            true => Err(format!("it names more than {MOST_PRICED} further models or tiers")),
            false => Ok(()),
        }
    }

    fn note_option<'a>(
        &mut self,
        walker: &mut Walker<'a>,
        format: Format,
        name: &str,
        value: &'a Value,
    ) {
        let named = || Some(name.to_owned());
        let text = |value: &Value| value.as_str().map(str::to_owned);
        let content = &mut walker.content;
        match name {
            "tools" | "functions" => {
                content.tool_prompts += u64::from(items(value).next().is_some());
                items(value).for_each(|tool| walker.tool(format, tool));
            }
            "mcpservers" => items(value).for_each(|server| walker.server(server, "url")),
            "websearchoptions" | "searchparameters" | "datasources" | "plugins" | "container" => {
                content.provider_calls.push(ProviderCall::Tool(name.to_owned()));
            }
            "model" if value.as_str().is_some_and(searches_by_itself) => {
                content.provider_calls.push(ProviderCall::Tool("a search model".into()));
            }
            "previousresponseid" => {
                self.previous_response = text(value);
                content.stored.extend(text(value));
            }
            "conversation" | "thread" | "cachedcontent" | "promptvariables" => {
                (content.open_ended, self.has_live_context) = (named(), true);
            }
            "prompt" if format == Format::Responses => {
                // A stored prompt brings its own tools.
                (content.open_ended, self.has_live_context) = (named(), true);
                content.provider_calls.push(ProviderCall::Tool("a stored prompt".into()));
            }
            "background" if value != false => self.unbounded = named(),
            "multiagent" if member(value, "enabled") != false => self.unbounded = named(),
            "models" => {
                self.alternatives.extend(items(value).map(|model| text(model).unwrap_or_default()))
            }
            "fallbacks" => self.extra_passes.extend(items(value).map(|entry| {
                ExtraPass::Fallback {
                    model: text(member(entry, "model"))
                        .or(text(entry).filter(|name| name != "default")),
                    cap: member(entry, "maxtokens").as_f64().map(|cap| cap as u64),
                    tier: text(member(entry, "speed")),
                }
            })),
            "prediction" => self.predicted_bytes = value.to_string().len() as u64,
            "compaction" => self.extra_passes.push(ExtraPass::Summary { from_tokens: 0 }),
            "contextmanagement" => self.extra_passes.extend(summaries(value)),
            "servicetier" | "speed" | "inferencegeo" | "performanceconfig" => {
                let tier = members(value).next().map_or(value, |(_, inner)| inner);
                self.tiers.push(text(tier).unwrap_or_else(|| tier.to_string()).to_lowercase());
            }
            "guardrailconfig" => self.unpriced_extra = Some("a guardrail"),
            "audio" => self.other_output = named(),
            "modalities" | "responsemodalities" => {
                let is_text =
                    |kind: &Value| text(kind).is_some_and(|kind| kind.eq_ignore_ascii_case("text"));
                if !items(value).all(is_text) {
                    self.other_output = named();
                }
            }
            "reasoning" | "reasoningeffort" | "thinking" | "think" => {
                let mode = member(value, "mode");
                self.works_beyond_cap |= !mode.is_null() && mode != "standard";
                self.asks_to_reason = true;
            }
            "promptcacheretention" => content.keeps_cache_long = true,
            "generationconfig"
            | "toolconfig"
            | "additionalmodelrequestfields"
            | "extrabody"
            | "google"
            | "request"
            | "generatecontentrequest" => {
                for (inner, value) in members(value) {
                    if name == "additionalmodelrequestfields" && is_output_cap(&inner) {
                        self.unbounded = Some(inner.clone());
                    }
                    self.note_option(walker, format, &inner, value);
                }
            }
            "messages" | "input" | "items" | "contents" | "content" | "requests" | "instances"
            | "images" | "system" | "systeminstruction" | "prefill" | "cachecontrol"
            | "promptcacheoptions" => {
                self.compacts |=
                    items(value).any(|item| member(item, "type") == "compaction_trigger");
                walker.part(name, value);
            }
            _ => {}
        }
    }
}

/// Anthropic lists its edits under `edits`, and OpenAI lists its own bare.
fn summaries(management: &Value) -> impl Iterator<Item = ExtraPass> {
    let edits = items(management).chain(items(member(management, "edits")));
    edits.filter_map(|edit| {
        member(edit, "type").as_str().filter(|kind| kind.contains("compact"))?;
        let stated = [member(member(edit, "trigger"), "value"), member(edit, "compactthreshold")];
        Some(ExtraPass::Summary {
            from_tokens: stated.iter().find_map(|size| size.as_u64()).unwrap_or(0),
        })
    })
}

fn is_output_cap(name: &str) -> bool {
    name.starts_with("max") || name == "inferenceconfig"
}

fn searches_by_itself(model: &str) -> bool {
    ["-search", "deep-research", ":online", "compound"].iter().any(|mark| model.contains(mark))
}
