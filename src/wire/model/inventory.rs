//! Everything in a model request that its size in bytes does not account for.

use serde_json::{Map, Value};

use super::Format;
use crate::wire::object::skeleton;

/// Tools that the agent runs itself, by the start of their `type`. Any other is the provider's.
const CLIENT_TOOLS: [&str; 10] = [
    "function",
    "custom",
    "namespace",
    "local_shell",
    "apply_patch",
    "computer",
    "bash_",
    "text_editor_",
    "memory_",
    "browser_toolset",
];

/// Members that hold the agent's own data, in which any name may occur.
const OPAQUE: [&str; 6] = ["args", "arguments", "json", "metadata", "response", "tools"];

/// Something that the provider does in the world on the agent's behalf.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum ProviderCall {
    /// It downloads an input.
    Fetch(String),
    /// It talks to an MCP server.
    Server(String),
    /// It runs a tool of its own, which may reach anywhere.
    Tool(String),
}

#[derive(Debug, Default)]
pub struct Inventory {
    pub images: u64,
    /// Bytes of inline images, which are not text.
    pub media_bytes: usize,
    /// Documents, video or stored context, of which only the model's window is a bound.
    pub open_ended: Option<String>,
    /// The earlier reply whose context this request continues.
    pub previous_response: Option<String>,
    /// Something that is billed at other rates than the model's usual ones.
    pub surcharge: Option<String>,
    /// Something that spends after the reply or beyond the cap.
    pub unbounded: Option<String>,
    pub provider_calls: Vec<ProviderCall>,
    /// How many times the provider may add instructions about tools to the prompt.
    pub tool_prompts: u64,
    pub asks_to_reason: bool,
    pub keeps_cache_long: bool,
}

impl Inventory {
    pub(super) fn take(format: Format, request: &Value) -> Self {
        let mut inventory = Self::default();
        for (name, value) in members(request) {
            inventory.note_option(format, &name, value);
        }
        inventory
    }

    pub fn runs_tools(&self) -> bool {
        (self.provider_calls.iter()).any(|call| !matches!(call, ProviderCall::Fetch(_)))
    }

    fn note_option(&mut self, format: Format, name: &str, value: &Value) {
        let named = || Some(name.to_owned());
        match name {
            "tools" | "functions" => {
                self.tool_prompts += u64::from(items(value).next().is_some());
                items(value).for_each(|tool| self.note_tool(format, tool));
            }
            "mcpservers" => items(value).for_each(|server| self.note_server(server, "url")),
            "websearchoptions" | "searchparameters" | "datasources" | "plugins" | "container" => {
                self.provider_calls.push(ProviderCall::Tool(name.to_owned()));
            }
            "model" if value.as_str().is_some_and(searches_by_itself) => {
                self.provider_calls.push(ProviderCall::Tool("a search model".into()));
            }
            "previousresponseid" => self.previous_response = value.as_str().map(str::to_owned),
            "conversation" | "thread" | "cachedcontent" | "promptvariables" => {
                self.open_ended = named()
            }
            "prompt" if format == Format::Responses => {
                // A stored prompt brings its own tools.
                self.open_ended = named();
                self.provider_calls.push(ProviderCall::Tool("a stored prompt".into()));
            }
            "background" if value != false => self.unbounded = named(),
            // Fallback models, predicted output and compaction are billed beyond the cap.
            "models" | "fallbacks" | "prediction" | "compaction" => self.unbounded = named(),
            "multiagent" if member(value, "enabled") != false => self.unbounded = named(),
            "reasoning"
                if !member(value, "mode").is_null() && member(value, "mode") != "standard" =>
            {
                self.unbounded = Some("reasoning.mode".into())
            }
            "contextmanagement" if value.to_string().contains("compact") => {
                self.unbounded = named()
            }
            "servicetier" | "speed" | "inferencegeo" | "performanceconfig" => {
                let usual = ["auto", "default", "flex", "standard", "standard_only", "global"];
                let tier = members(value).next().map_or(value, |(_, inner)| inner);
                if !usual.iter().any(|word| tier == word) {
                    self.surcharge = named();
                }
            }
            "audio" => self.surcharge = named(),
            "modalities" | "responsemodalities" => {
                let is_text =
                    |m: &Value| m.as_str().is_some_and(|m| m.eq_ignore_ascii_case("text"));
                if !items(value).all(is_text) {
                    self.surcharge = named();
                }
            }
            "reasoning" | "reasoningeffort" | "thinking" | "think" => self.asks_to_reason = true,
            "promptcacheretention" | "promptcacheoptions" => self.keeps_cache_long = true,
            "generationconfig"
            | "toolconfig"
            | "additionalmodelrequestfields"
            | "extrabody"
            | "google" => {
                for (inner, value) in members(value) {
                    if name == "additionalmodelrequestfields" && is_output_cap(&inner) {
                        self.unbounded = Some(inner.clone());
                    }
                    self.note_option(format, &inner, value);
                }
            }
            "messages" | "input" | "contents" | "images" | "system" | "systeminstruction"
            | "cachecontrol" => self.note_content(name, value),
            _ => {}
        }
    }

    fn note_tool(&mut self, format: Format, tool: &Value) {
        for marker in ["cachecontrol", "cachepoint"] {
            self.note_content("ttl", member(member(tool, marker), "ttl"));
        }
        let mut hosted = Vec::new();
        if matches!(format, Format::Gemini | Format::Converse) && member(tool, "type").is_null() {
            let local = ["functiondeclarations", "computeruse", "toolspec", "cachepoint"];
            hosted.extend(members(tool).map(|(name, _)| name).filter(|n| !local.contains(&&**n)));
        }
        for (_, kind) in members(tool).filter(|(name, _)| name == "type") {
            match kind.as_str().unwrap_or_default() {
                "mcp" => self.note_server(tool, "serverurl"),
                // Its server is listed under `mcp_servers`.
                "mcp_toolset" | "function" | "custom" => {}
                "shell" if member(member(tool, "environment"), "type") == "local" => {}
                // The provider writes the definitions of its predefined client tools.
                "tool_search" if member(tool, "execution") == "client" => {}
                kind if CLIENT_TOOLS.iter().any(|prefix| kind.starts_with(prefix)) => {
                    self.tool_prompts += if kind.contains("toolset") { 8 } else { 2 };
                }
                kind => hosted.push(kind.to_owned()),
            }
        }
        for (_, inner) in members(tool).filter(|(name, _)| name == "tools") {
            items(inner).for_each(|inner| self.note_tool(format, inner));
        }
        self.provider_calls.extend(hosted.into_iter().map(ProviderCall::Tool));
    }

    fn note_server(&mut self, server: &Value, url_member: &str) {
        let urls = members(server).filter(|(name, _)| name == url_member);
        let before = self.provider_calls.len();
        let urls = urls.filter_map(|(_, url)| url.as_str());
        self.provider_calls.extend(urls.map(|url| ProviderCall::Server(url.to_owned())));
        if self.provider_calls.len() == before {
            self.provider_calls.push(ProviderCall::Tool("an MCP connector".into()));
        }
    }

    /// Walks messages and their parts. `name` is the member that holds `value`.
    fn note_content(&mut self, name: &str, value: &Value) {
        match (name, value) {
            ("images", Value::Array(images)) => images.iter().for_each(|i| self.note_image(i)),
            (_, Value::Array(list)) => list.iter().for_each(|item| self.note_content(name, item)),
            ("imageurl" | "image", _) => self.note_image(value),
            ("inlinedata", _) if has_type(value, "image/") => self.note_image(value),
            ("inlinedata" | "filedata", _) if has_type(value, "audio/") => self.note_audio(value),
            ("inputaudio" | "audiourl" | "audio", _) => self.note_audio(value),
            (
                "file" | "fileid" | "filedata" | "fileurl" | "inlinedata" | "document"
                | "documenturl" | "video" | "videourl",
                _,
            ) => self.note_file(name, value),
            ("ttl", Value::String(_)) => self.keeps_cache_long |= value != "5m",
            (_, Value::Object(part)) => self.note_part(part, value),
            _ => {}
        }
    }

    fn note_part(&mut self, part: &Map<String, Value>, value: &Value) {
        let kind = member(value, "type").as_str().unwrap_or_default();
        let source = member(value, "source");
        let is_text = ["text", "content"].iter().any(|t| member(source, "type") == t);
        let is_media = (kind == "image" && !source.is_null()) || (kind == "document" && !is_text);
        match kind {
            "image" if is_media => self.note_image(source),
            "document" if is_media => self.note_file(kind, source),
            "compaction_trigger" => self.unbounded = Some(kind.to_owned()),
            "item_reference" | "container_upload" => self.open_ended = Some(kind.to_owned()),
            // An item with nothing but an id, or reasoning without its content, is stored context.
            "" | "reasoning"
                if part.contains_key("id") && part.len() <= 3 && !has_content(part) =>
            {
                self.open_ended = Some("a stored item".into());
            }
            _ => {}
        }
        for (name, inner) in members(value) {
            let is_tool_input = name == "input" && !inner.is_array();
            match name.as_str() {
                // Tools can also be introduced in the middle of a conversation.
                "tools" if kind != "mcp_list_tools" && !kind.is_empty() && kind != "namespace" => {
                    items(inner).for_each(|tool| self.note_tool(Format::Responses, tool));
                }
                "definition" => {
                    self.tool_prompts += 1;
                    self.note_tool(Format::Messages, inner);
                }
                "source" if is_media && std::ptr::eq(inner, source) => {}
                _ if is_tool_input || OPAQUE.contains(&name.as_str()) => {}
                _ => self.note_content(&name, inner),
            }
        }
    }

    fn note_image(&mut self, source: &Value) {
        self.images += 1;
        self.note_source(source);
    }

    fn note_audio(&mut self, source: &Value) {
        self.surcharge = Some("audio".into());
        self.note_file("audio", source);
    }

    fn note_file(&mut self, name: &str, source: &Value) {
        self.open_ended = Some(name.to_owned());
        self.note_source(source);
    }

    /// Media is inline, or else at a URL that the provider will fetch.
    fn note_source(&mut self, source: &Value) {
        match source {
            Value::String(text) if is_url(text) => {
                self.provider_calls.push(ProviderCall::Fetch(text.clone()));
            }
            Value::String(text) if text.len() > 256 => self.media_bytes += text.len(),
            Value::Array(list) => list.iter().for_each(|item| self.note_source(item)),
            Value::Object(map) => map.values().for_each(|inner| self.note_source(inner)),
            _ => {}
        }
    }
}

/// An object's members by the skeletons of their names, without those that are `null`.
fn members(value: &Value) -> impl Iterator<Item = (String, &Value)> {
    let all = value.as_object().into_iter().flatten();
    all.filter(|(_, inner)| !inner.is_null()).map(|(name, inner)| (skeleton(name), inner))
}

fn member<'a>(value: &'a Value, wanted: &str) -> &'a Value {
    let found = members(value).find(|(name, _)| name == wanted);
    found.map_or(&Value::Null, |(_, inner)| inner)
}

/// A list's items. Google's APIs take a lone value for a list of one.
fn items(value: &Value) -> impl Iterator<Item = &Value> {
    let list = value.as_array().map_or(std::slice::from_ref(value), Vec::as_slice);
    list.iter().filter(|item| !item.is_null())
}

fn has_content(part: &Map<String, Value>) -> bool {
    let holds = |name: &String| !["id", "type", "summary"].contains(&name.as_str());
    part.iter().any(|(name, value)| holds(name) && !value.is_null())
}

fn has_type(media: &Value, prefix: &str) -> bool {
    (member(media, "mimetype").as_str()).is_some_and(|mime| mime.starts_with(prefix))
}

/// Anything with a scheme but `data:`. Base64 has no colon.
fn is_url(text: &str) -> bool {
    let scheme = text.trim_start().split_once(':').map(|(scheme, _)| scheme);
    scheme.is_some_and(|scheme| !scheme.eq_ignore_ascii_case("data") && !scheme.contains(' '))
}

fn is_output_cap(name: &str) -> bool {
    name.starts_with("max") || name == "inferenceconfig"
}

fn searches_by_itself(model: &str) -> bool {
    ["-search", "deep-research", ":online", "compound"].iter().any(|mark| model.contains(mark))
}
