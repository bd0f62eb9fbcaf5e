//! What a prompt holds besides text: media, stored items, and tools that the provider runs.

use serde_json::{Map, Value};

use super::{Format, pdf};
use crate::wire::object::{is_alike, items, member, members};

/// Tools that the agent runs itself, by the start of their `type`. Any other is the provider's.
const CLIENT_TOOLS: [&str; 11] = [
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
    "wait_",
];

/// Members that hold the agent's own data, in which any name may occur.
const OPAQUE: [&str; 6] = ["args", "arguments", "json", "metadata", "response", "tools"];

/// Members that describe a file in free text.
const LABELS: [&str; 6] = ["context", "displayname", "documentname", "filename", "name", "title"];

/// Inline media that is shorter than this is left to count as text.
const LEAST_MEDIA: usize = 256;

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

/// A second model that the first may ask for advice.
#[derive(Debug)]
pub struct Advisor {
    pub model: String,
    pub cap: Option<u64>,
    pub uses: u64,
}

#[derive(Debug, Default)]
pub struct Content {
    pub images: u64,
    /// What its inline PDFs are taken to come to.
    pub document_tokens: u64,
    /// Bytes of inline media, which are not text.
    pub media_bytes: usize,
    pub has_audio: bool,
    /// Files, video or stored context, of which only the model's window is a bound.
    pub open_ended: Option<String>,
    /// The ids of the earlier replies, and of their items, that it takes in.
    pub stored: Vec<String>,
    pub provider_calls: Vec<ProviderCall>,
    /// How many searches its tools are limited to, where they state a limit.
    pub searches: u64,
    pub advisors: Vec<Advisor>,
    /// How many times the provider may add instructions about tools to the prompt.
    pub tool_prompts: u64,
    pub keeps_cache_long: bool,
}

impl Content {
    pub fn runs_tools(&self) -> bool {
        (self.provider_calls.iter()).any(|call| !matches!(call, ProviderCall::Fetch(_)))
    }
}

/// Fills a [`Content`] in from a request's messages and tools.
#[derive(Default)]
pub(super) struct Walker<'a> {
    pub content: Content,
    /// The strings that are inline media, in their order.
    pub media: Vec<&'a str>,
}

impl<'a> Walker<'a> {
    pub fn tool(&mut self, format: Format, tool: &'a Value) {
        for marker in ["cachecontrol", "cachepoint"] {
            self.part("ttl", member(member(tool, marker), "ttl"));
        }
        let mut hosted = Vec::new();
        if format.api() != super::Api::OpenAi
            && !matches!(format, Format::Messages | Format::Ollama)
            && member(tool, "type").is_null()
        {
            let local = ["functiondeclarations", "computeruse", "toolspec", "cachepoint"];
            let names = members(tool).map(|(name, _)| name);
            hosted.extend(names.filter(|name| !local.contains(&&**name)));
        }
        let count = |name| member(tool, name).as_u64();
        for (_, kind) in members(tool).filter(|(name, _)| name == "type") {
            match kind.as_str().unwrap_or_default() {
                "mcp" => self.server(tool, "serverurl"),
                // Its server is listed under `mcp_servers`.
                "mcp_toolset" | "function" | "custom" => {}
                "shell" if member(member(tool, "environment"), "type") == "local" => {}
                // The provider writes the definitions of its predefined client tools.
                "tool_search" if member(tool, "execution") == "client" => {}
                kind if CLIENT_TOOLS.iter().any(|prefix| kind.starts_with(prefix)) => {
                    self.content.tool_prompts += if kind.contains("toolset") { 8 } else { 2 };
                }
                kind => {
                    if kind.starts_with("advisor") {
                        let model = member(tool, "model").as_str().unwrap_or_default().into();
                        let (cap, uses) = (count("maxtokens"), count("maxuses").unwrap_or(1));
                        self.content.advisors.push(Advisor { model, cap, uses });
                    } else if kind.starts_with("web_search") {
                        let searches = count("maxuses").unwrap_or(0);
                        self.content.searches = self.content.searches.saturating_add(searches);
                    }
                    hosted.push(kind.to_owned());
                }
            }
        }
        for (_, inner) in members(tool).filter(|(name, _)| name == "tools") {
            items(inner).for_each(|inner| self.tool(format, inner));
        }
        self.content.provider_calls.extend(hosted.into_iter().map(ProviderCall::Tool));
    }

    pub fn server(&mut self, server: &Value, url_member: &str) {
        let calls = &mut self.content.provider_calls;
        let before = calls.len();
        let urls = members(server).filter(|(name, _)| name == url_member);
        calls.extend(urls.filter_map(|(_, url)| Some(ProviderCall::Server(url.as_str()?.into()))));
        if calls.len() == before {
            calls.push(ProviderCall::Tool("an MCP connector".into()));
        }
    }

    /// Walks messages and their parts. `name` is the member that holds `value`.
    pub fn part(&mut self, name: &str, value: &'a Value) {
        match (name, value) {
            ("images", Value::Array(images)) => {
                images.iter().for_each(|image| self.image("image", image))
            }
            (_, Value::Array(list)) => list.iter().for_each(|item| self.part(name, item)),
            ("imageurl" | "image", _) => self.image(name, value),
            ("inlinedata", _) if has_type(value, "image/") => self.image(name, value),
            ("inlinedata" | "filedata", _) if has_type(value, "audio/") => self.audio(name, value),
            ("inputaudio" | "audiourl" | "audio", _) => self.audio(name, value),
            (
                "file" | "fileid" | "filedata" | "fileurl" | "inlinedata" | "document"
                | "documenturl" | "video" | "videourl",
                _,
            ) => self.file(name, value),
            ("ttl", Value::String(ttl)) => {
                self.content.keeps_cache_long |= !["5m", "30m"].contains(&&**ttl)
            }
            (_, Value::Object(part)) => self.object(part, value),
            _ => {}
        }
    }

    fn object(&mut self, part: &Map<String, Value>, value: &'a Value) {
        let kind = member(value, "type").as_str().unwrap_or_default();
        let source = member(value, "source");
        let is_text = ["text", "content"].iter().any(|word| member(source, "type") == word);
        // Servers differ in which of two look-alike members they read.
        if is_doubled(value, "type") || is_doubled(value, "source") || is_doubled(source, "type") {
            let sources = members(value).filter(|(name, _)| name == "source");
            for (_, source) in sources {
                self.source("source", source);
            }
            self.content.open_ended = Some("a part of two types".into());
        }
        let is_media = (kind == "image" && !source.is_null()) || (kind == "document" && !is_text);
        match kind {
            "image" if is_media => self.image(kind, source),
            "document" if is_media => self.file(kind, source),
            "container_upload" => self.content.open_ended = Some(kind.to_owned()),
            "item_reference" => self.stored(part),
            // An item with nothing but an id, or reasoning without its content, is stored context.
            "" | "reasoning"
                if part.contains_key("id") && part.len() <= 3 && !has_content(part) =>
            {
                self.stored(part)
            }
            _ => {}
        }
        for (name, inner) in members(value) {
            let is_tool_input = name == "input" && !inner.is_array();
            match name.as_str() {
                // Tools can also be introduced in the middle of a conversation.
                "tools" if kind != "mcp_list_tools" && !kind.is_empty() && kind != "namespace" => {
                    items(inner).for_each(|tool| self.tool(Format::Responses, tool));
                }
                "definition" => {
                    self.content.tool_prompts += 1;
                    self.tool(Format::Messages, inner);
                }
                "source" if is_media && std::ptr::eq(inner, source) => {}
                _ if is_tool_input || OPAQUE.contains(&name.as_str()) => {}
                _ => self.part(&name, inner),
            }
        }
    }

    fn stored(&mut self, item: &Map<String, Value>) {
        let id = item.get("id").and_then(Value::as_str).unwrap_or_default();
        self.content.stored.push(id.to_owned());
    }

    fn image(&mut self, name: &str, source: &'a Value) {
        self.content.images += 1;
        self.source(name, source);
    }

    fn audio(&mut self, name: &str, source: &'a Value) {
        self.content.has_audio = true;
        self.content.open_ended = Some("audio".into());
        self.source(name, source);
    }

    fn file(&mut self, name: &str, source: &'a Value) {
        let before = self.media.len();
        let is_all_inline = self.source(name, source);
        let inline = &self.media[before..];
        let tokens: Option<u64> = inline.iter().map(|data| pdf::tokens(data)).sum();
        match tokens.filter(|_| is_all_inline && !inline.is_empty()) {
            Some(tokens) => self.content.document_tokens += tokens,
            None => self.content.open_ended = Some(name.to_owned()),
        }
    }

    /// Media is plainly inline, or else it is at an address that the provider will fetch. Says
    /// whether all of it is inline.
    fn source(&mut self, name: &str, source: &'a Value) -> bool {
        match source {
            Value::String(text) => {
                let names_address = name.ends_with("url") || name.ends_with("uri");
                let holds_data = names_address
                    || name.ends_with("data")
                    || ["bytes", "image", "file", "document", "audio", "video"].contains(&name);
                let is_inline = is_data_uri(text) || (!names_address && is_base64(text));
                if is_inline && holds_data && text.len() > LEAST_MEDIA {
                    self.content.media_bytes += text.len();
                    self.media.push(text);
                } else if !is_inline
                    && (holds_data || (has_scheme(text) && !LABELS.contains(&name)))
                {
                    self.content.provider_calls.push(ProviderCall::Fetch(text.clone()));
                    return false;
                }
                name != "fileid"
            }
            // Each one is looked at, whatever the others are.
            Value::Array(list) => list.iter().filter(|item| !self.source(name, item)).count() == 0,
            _ => members(source).filter(|(name, inner)| !self.source(name, inner)).count() == 0,
        }
    }
}

fn is_doubled(part: &Value, name: &str) -> bool {
    let names = part.as_object().into_iter().flat_map(Map::keys);
    names.filter(|other| is_alike(other, name)).nth(1).is_some()
}

fn has_content(part: &Map<String, Value>) -> bool {
    let holds = |name: &String| !["id", "type", "summary"].contains(&name.as_str());
    part.iter().any(|(name, value)| holds(name) && !value.is_null())
}

fn has_type(media: &Value, prefix: &str) -> bool {
    (member(media, "mimetype").as_str()).is_some_and(|mime| mime.starts_with(prefix))
}

fn is_data_uri(text: &str) -> bool {
    text.get(..5).is_some_and(|scheme| scheme.eq_ignore_ascii_case("data:"))
}

/// Without a dot or a colon, text names no host. It is looked at whole, with no early way out, so
/// that the compiler can take many bytes at a time.
fn is_base64(text: &str) -> bool {
    let is_digit = |byte: u8| {
        byte.is_ascii_alphanumeric()
            | matches!(byte, b'+' | b'/' | b'=' | b'-' | b'_' | b'\n' | b'\r')
    };
    text.bytes().fold(true, |all, byte| all & is_digit(byte))
}

fn has_scheme(text: &str) -> bool {
    text.trim_start().split_once(':').is_some_and(|(scheme, _)| !scheme.contains(' '))
}
