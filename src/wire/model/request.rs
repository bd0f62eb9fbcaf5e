//! A model request: its model, its output cap, and how to lower that cap.

use std::borrow::Cow;

use bytes::Bytes;
use serde_json::Value;

use super::provider::{CapCovers, ChatCap};
use super::{Counting, Format, Inventory, Prompt, Provider, estimate};
use crate::jose::json;
use crate::wire::object::{self, Object, items, member};

type JsonPath = Vec<String>;

/// The least budget for thinking that Anthropic accepts.
const LEAST_THINKING: u64 = 1024;

/// What a request's URL says of it.
#[derive(Clone, Debug)]
pub struct Target {
    pub format: Format,
    pub model: Option<String>,
    pub provider: &'static Provider,
}

pub struct ModelRequest {
    pub format: Format,
    pub model: String,
    /// The output cap for each choice, if the request has one.
    pub cap: Option<u64>,
    /// The lowest cap with which the provider still accepts the request.
    pub min_cap: u64,
    pub choices: u64,
    pub inventory: Inventory,
    /// Whether this is a Chat stream that would end without its usage.
    pub lacks_usage: bool,
    /// Each member that holds a cap, with its value. An unlimited one has none.
    caps: Vec<(JsonPath, Option<u64>)>,
    /// Where a cap must go, if there is none that the server is sure to read.
    missing_cap: Option<JsonPath>,
    /// The part of the cap that is set aside for thinking.
    thinking: Option<(JsonPath, u64)>,
    takes_cap: bool,
    text: Bytes,
}

impl ModelRequest {
    pub fn parse(target: &Target, text: Bytes) -> Result<Self, String> {
        Self::read(target, &json::parse(&text).map_err(|error| error.to_string())?, text)
    }

    /// For a host that is not known to serve models. `None` if the body is no model request.
    pub fn recognise(target: &Target, text: Bytes) -> Result<Option<Self>, String> {
        let value = match json::parse(&text) {
            Ok(value) => value,
            // A forgiving server could still read it, perhaps as UTF-16.
            Err(error) if text.iter().find(|byte| byte.is_ascii_graphic()) == Some(&b'{') => {
                return Err(error.to_string());
            }
            Err(_) => return Ok(None),
        };
        let has = |name: &&str| !member(&value, name).is_null();
        let is_shaped = match target.format {
            _ if target.model.is_some() => value.is_object(),
            // A server of one model may not ask for its name.
            Format::Chat => has(&"messages") || has(&"model"),
            _ => has(&"model"),
        };
        is_shaped.then(|| Self::read(target, &value, text)).transpose()
    }

    fn read(target: &Target, value: &Value, text: Bytes) -> Result<Self, String> {
        if !value.is_object() {
            return Err("the body is not a JSON object".into());
        }
        let (root, &Target { format, provider, .. }) = (Object::root(value), target);
        let model = target.model.as_deref().or(root.get(&["model"])?.as_str()).unwrap_or_default();
        let chat_cap = chat_cap(provider, model);
        let gemini = ["generationConfig", "generation_config"];
        let (holder, names): (_, &[&[&str]]) = match format {
            Format::Chat if chat_cap == ChatCap::MaxCompletionTokens => {
                (None, &[&["max_completion_tokens"], &["max_tokens"], &["n_predict"]])
            }
            Format::Chat => (None, &[&["max_tokens"], &["max_completion_tokens"], &["n_predict"]]),
            Format::Completions => (None, &[&["max_tokens"], &["n_predict"]]),
            Format::Responses => (None, &[&["max_output_tokens"], &["n_predict"]]),
            Format::Messages => (None, &[&["max_tokens"]]),
            Format::Gemini | Format::CodeAssist => {
                let config = match format {
                    Format::Gemini => root.child(&gemini)?,
                    _ => root.child(&["request"])?.child(&gemini)?,
                };
                (Some(config), &[&["maxOutputTokens", "max_output_tokens"]])
            }
            Format::Converse => (Some(root.child(&["inferenceConfig"])?), &[&["maxTokens"]]),
            Format::Ollama => (Some(root.child(&["options"])?), &[&["num_predict"]]),
            _ => (None, &[]),
        };
        let holder = holder.as_ref().unwrap_or(&root);
        let mut caps = Vec::new();
        for &names in names {
            if !holder.get(names)?.is_null() {
                let is_zero = provider.takes_zero_cap && holder.get(names)? == 0;
                caps.push((path_to(holder, names)?, holder.count(names)?.or(is_zero.then_some(0))));
            }
        }
        // Servers disagree on which of two caps wins, so the larger one counts. One that this
        // server may ignore cannot stand alone.
        let ignorable = |(path, _): &(JsonPath, _)| {
            path == &["n_predict"]
                || (chat_cap == ChatCap::MaxTokens && path == &["max_completion_tokens"])
        };
        let missing_cap = names.first().filter(|_| caps.iter().all(ignorable));
        let stated: Option<Vec<u64>> = caps.iter().map(|(_, cap)| *cap).collect();
        let (inventory, thinking) =
            (Inventory::take(format, value), thinking(format, &root, holder)?);
        inventory.check_size()?;

        Ok(Self {
            format,
            model: model.to_owned(),
            cap: stated.and_then(|caps| caps.into_iter().max()),
            min_cap: min_cap(format, value, thinking.as_ref()),
            choices: choices(format, holder)?,
            lacks_usage: matches!(format, Format::Chat | Format::Completions)
                && provider.takes_stream_options
                && root.flag(&["stream"])?
                && !root.child(&["stream_options"])?.flag(&["include_usage"])?,
            missing_cap: missing_cap.map(|names| path_to(holder, names)).transpose()?,
            takes_cap: !names.is_empty()
                && provider.cap_covers != CapCovers::Nothing
                && !inventory.compacts,
            inventory,
            thinking,
            caps,
            text,
        })
    }

    /// Whether the server would heed a cap, if the gate wrote one.
    pub fn takes_cap(&self) -> bool {
        self.takes_cap
    }

    /// The request's own cap, if the server is sure to read it as it stands.
    pub fn sure_cap(&self) -> Option<u64> {
        self.cap.filter(|_| self.missing_cap.is_none())
    }

    /// A bound on the text's tokens that costs nothing: no token is shorter than a byte.
    pub fn text_bound(&self) -> u64 {
        let content = &self.inventory.content;
        let bytes = self.text.len().saturating_sub(content.media_bytes) as u64;
        bytes.max(estimate::TEMPLATE * 2)
            + content.tool_prompts * estimate::tool_prompt(self.format)
    }

    /// Reads the body again, for a closer count. `origin` is where it goes.
    pub fn prompt(&self, origin: &str) -> Prompt {
        let value = serde_json::from_slice(&self.text).unwrap_or_default();
        Prompt::new(self.format, value, &format!("{origin} {:?}", self.model))
    }

    pub fn counting(&self) -> Option<Counting> {
        Some(Counting::new(self.format, &self.model, serde_json::from_slice(&self.text).ok()?))
    }

    /// The body with its output held to `cap` and its usage asked for, or `None` if it already is.
    pub fn rewritten(&self, cap: Option<u64>) -> Result<Option<Bytes>, String> {
        let mut edits = Vec::new();
        if let Some(cap) = cap.filter(|_| self.takes_cap) {
            let above =
                self.caps.iter().filter(|(_, stated)| stated.is_none_or(|tokens| tokens > cap));
            edits.extend(above.map(|(path, _)| (path.clone(), cap.to_string())));
            edits.extend(self.missing_cap.clone().map(|path| (path, cap.to_string())));
            // Thinking counts towards the cap, and must leave some of it for the answer.
            let thinking = (cap - cap / 4).max(LEAST_THINKING);
            if let Some((path, budget)) = &self.thinking
                && !edits.is_empty()
                && *budget >= cap
                && *budget > thinking
            {
                edits.push((path.clone(), thinking.to_string()));
            }
        }
        if self.lacks_usage {
            let path = ["stream_options", "include_usage"].map(str::to_owned);
            edits.push((path.into(), "true".into()));
        }
        if edits.is_empty() {
            return Ok(None);
        }
        let mut text = Cow::from(str::from_utf8(&self.text).map_err(|error| error.to_string())?);
        for (path, value) in edits {
            text = object::set(&text, &path, &value).map_err(|error| error.to_string())?.into();
        }
        Ok(Some(text.into_owned().into()))
    }
}

fn path_to<'a>(holder: &Object<'a>, names: &[&'a str]) -> Result<JsonPath, String> {
    Ok(holder.path_to(names)?.into_iter().map(str::to_owned).collect())
}

/// OpenAI's models read either name behind any host that passes requests on. They refuse both at
/// once, and those that reason refuse `max_tokens`.
fn chat_cap(provider: &Provider, model: &str) -> ChatCap {
    let is_older = ["gpt-3", "gpt-4", "chatgpt-", "ft:gpt-3", "ft:gpt-4"];
    match (provider.chat_cap, Provider::maker_of(model).map(|maker| maker.chat_cap)) {
        (ChatCap::MaxTokens, Some(ChatCap::MaxCompletionTokens))
            if provider.resells.contains(&"openai") =>
        {
            match is_older.iter().any(|start| model.contains(start)) {
                true => ChatCap::Either,
                false => ChatCap::MaxCompletionTokens,
            }
        }
        (usual, _) => usual,
    }
}

/// `holder` is the object that holds the cap.
fn thinking(
    format: Format,
    root: &Object,
    holder: &Object,
) -> Result<Option<(JsonPath, u64)>, String> {
    let (config, names): (_, &[&str]) = match format {
        Format::Converse => (
            root.child(&["additionalModelRequestFields"])?.child(&["thinking"])?,
            &["budget_tokens"],
        ),
        Format::Gemini | Format::CodeAssist => (
            holder.child(&["thinkingConfig", "thinking_config"])?,
            &["thinkingBudget", "thinking_budget"],
        ),
        Format::Messages | Format::Chat if root.get(&["thinking"])?.is_object() => {
            (root.child(&["thinking"])?, &["budget_tokens"])
        }
        // OpenRouter's spelling.
        Format::Chat if root.get(&["reasoning"])?.is_object() => {
            (root.child(&["reasoning"])?, &["max_tokens"])
        }
        _ => return Ok(None),
    };
    config.count(names)?.map(|budget| Ok((path_to(&config, names)?, budget))).transpose()
}

/// Anthropic refuses a cap that does not exceed the thinking budget. A fallback's is not lowered.
fn min_cap(format: Format, request: &Value, thinking: Option<&(JsonPath, u64)>) -> u64 {
    let fallbacks = items(member(request, "fallbacks"))
        .filter_map(|entry| member(member(entry, "thinking"), "budgettokens").as_u64());
    let budgets = fallbacks.chain(thinking.map(|(_, budget)| LEAST_THINKING.min(*budget)));
    let least = if format == Format::Responses { 16 } else { 1 };
    budgets.max().map_or(least, |budget| budget.saturating_add(1))
}

fn choices(format: Format, holder: &Object) -> Result<u64, String> {
    let counts = match format {
        Format::Chat | Format::Completions => {
            [holder.count(&["n"])?, holder.count(&["best_of"])?, holder.count(&["n_cmpl"])?]
        }
        Format::Gemini | Format::CodeAssist => {
            [holder.count(&["candidateCount", "candidate_count"])?, None, None]
        }
        _ => [None; 3],
    };
    // Each prompt of a list is continued. A list of numbers is one prompt, in tokens.
    let prompts = match format {
        Format::Completions => {
            items(holder.get(&["prompt"])?).filter(|item| !item.is_number()).count()
        }
        _ => 1,
    };
    Ok(counts.into_iter().flatten().max().unwrap_or(1).saturating_mul(prompts.max(1) as u64))
}
