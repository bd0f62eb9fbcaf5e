//! A model request: its model, its output cap, and how to lower that cap.

use bytes::Bytes;

use super::{Format, Inventory, estimate};
use crate::jose::json;
use crate::wire::object::{self, Object};

type JsonPath = Vec<String>;

/// Whose server a request goes to. They differ in which output caps they read.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Server {
    /// Its newer models refuse `max_tokens`.
    OpenAi,
    /// It takes a cap of zero at its word.
    Anthropic,
    /// It ignores `max_completion_tokens`.
    Ollama,
    Other,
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
    text: Bytes,
}

impl ModelRequest {
    pub fn parse(
        format: Format,
        model_in_path: Option<&str>,
        text: Bytes,
        server: Server,
    ) -> Result<Self, String> {
        let value = json::parse(&text).map_err(|error| error.to_string())?;
        if !value.is_object() {
            return Err("the body is not a JSON object".into());
        }
        let root = Object::root(&value);
        let model = model_in_path.or(root.get(&["model"])?.as_str());

        let (holder, names): (_, &[&[&str]]) = match format {
            Format::Chat if server == Server::OpenAi => {
                (None, &[&["max_completion_tokens"], &["max_tokens"]])
            }
            Format::Chat => (None, &[&["max_tokens"], &["max_completion_tokens"], &["n_predict"]]),
            Format::Responses => (None, &[&["max_output_tokens"], &["n_predict"]]),
            Format::Messages => (None, &[&["max_tokens"]]),
            Format::Gemini => (
                Some(root.child(&["generationConfig", "generation_config"])?),
                &[&["maxOutputTokens", "max_output_tokens"]],
            ),
            Format::Converse => (Some(root.child(&["inferenceConfig"])?), &[&["maxTokens"]]),
            Format::Ollama => (Some(root.child(&["options"])?), &[&["num_predict"]]),
            Format::Embeddings | Format::OllamaEmbed => (None, &[]),
        };
        let holder = holder.as_ref().unwrap_or(&root);
        let path_to = |names| -> Result<JsonPath, String> {
            Ok(holder.path_to(names)?.into_iter().map(str::to_owned).collect())
        };
        let mut caps = Vec::new();
        for &names in names {
            if !holder.get(names)?.is_null() {
                let is_zero = server == Server::Anthropic && holder.get(names)? == 0;
                caps.push((path_to(names)?, holder.count(names)?.or(is_zero.then_some(0))));
            }
        }
        // Servers disagree on which of two caps wins, so the larger one counts. One that this
        // server may ignore cannot stand alone.
        let ignorable = |(path, _): &(JsonPath, _)| {
            path == &["n_predict"]
                || (server == Server::Ollama && path == &["max_completion_tokens"])
        };
        let lacks_cap = caps.iter().all(ignorable);
        let stated: Option<Vec<u64>> = caps.iter().map(|(_, cap)| *cap).collect();

        Ok(Self {
            format,
            model: model.unwrap_or_default().to_owned(),
            cap: stated.and_then(|caps| caps.into_iter().max()),
            min_cap: min_cap(format, &root)?,
            choices: choices(format, holder)?,
            inventory: Inventory::take(format, &value),
            lacks_usage: format == Format::Chat
                && root.flag(&["stream"])?
                && !root.child(&["stream_options"])?.flag(&["include_usage"])?,
            missing_cap: names
                .first()
                .filter(|_| lacks_cap)
                .map(|names| path_to(names))
                .transpose()?,
            caps,
            text,
        })
    }

    /// A bound on the text's tokens that costs nothing: no token is shorter than a byte.
    pub fn text_bound(&self) -> u64 {
        let bytes = self.text.len().saturating_sub(self.inventory.media_bytes);
        (bytes as u64).max(estimate::TEMPLATE * 2) + self.tool_prompt()
    }

    /// A closer figure from a real tokenizer, with a margin. It takes milliseconds.
    pub fn text_estimate(&self, server: Server) -> u64 {
        if self.inventory.media_bytes > 0 {
            return self.text_bound();
        }
        let counted = estimate::tokens(&self.text, server == Server::OpenAi) + self.tool_prompt();
        counted.min(self.text_bound())
    }

    fn tool_prompt(&self) -> u64 {
        self.inventory.tool_prompts * estimate::tool_prompt(self.format)
    }

    /// The body with its output held to `cap` and its usage asked for, or `None` if it already is.
    pub fn rewritten(&self, cap: Option<u64>) -> Result<Option<Bytes>, String> {
        let mut edits = Vec::new();
        if let Some(cap) = cap.filter(|_| self.format.generates()) {
            let above =
                self.caps.iter().filter(|(_, stated)| stated.is_none_or(|tokens| tokens > cap));
            edits.extend(above.map(|(path, _)| (path.clone(), cap.to_string())));
            edits.extend(self.missing_cap.clone().map(|path| (path, cap.to_string())));
        }
        if self.lacks_usage {
            let path = ["stream_options", "include_usage"].map(str::to_owned);
            edits.push((path.into(), "true".into()));
        }
        if edits.is_empty() {
            return Ok(None);
        }
        let mut text = String::from_utf8_lossy(&self.text);
        for (path, value) in edits {
            text = object::set(&text, &path, &value).map_err(|error| error.to_string())?.into();
        }
        Ok(Some(text.into_owned().into()))
    }
}

fn min_cap(format: Format, root: &Object) -> Result<u64, String> {
    // Anthropic refuses a cap that does not exceed the thinking budget.
    let above_thinking = |holder: &Object| -> Result<u64, String> {
        let budget = holder.child(&["thinking"])?.count(&["budget_tokens"])?;
        Ok(budget.unwrap_or(0).saturating_add(1))
    };
    match format {
        Format::Messages => above_thinking(root),
        Format::Converse => above_thinking(&root.child(&["additionalModelRequestFields"])?),
        Format::Responses => Ok(16),
        _ => Ok(1),
    }
}

fn choices(format: Format, holder: &Object) -> Result<u64, String> {
    let counts = match format {
        Format::Chat => {
            [holder.count(&["n"])?, holder.count(&["best_of"])?, holder.count(&["n_cmpl"])?]
        }
        Format::Gemini => [holder.count(&["candidateCount", "candidate_count"])?, None, None],
        _ => [None; 3],
    };
    Ok(counts.into_iter().flatten().max().unwrap_or(1))
}
