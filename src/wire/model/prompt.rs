//! A closer look at a request's input, for when a budget is tight.
//!
//! An agent sends its whole conversation each time. The provider has said how large the part is
//! that was sent before, so only the rest has to be bounded.

use std::collections::{BTreeMap, HashSet};
use std::io;

use serde::Serialize;
use serde_json::{Map, Value};

use super::content::{Content, ProviderCall};
use super::{Format, Inventory, estimate};
use crate::jose::Digest;
use crate::wire::object::{items, skeleton};

/// Members that have no bearing on the size of the input.
const IRRELEVANT: [&str; 18] = [
    "clientmetadata",
    "diagnostics",
    "include",
    "maxcompletiontokens",
    "maxoutputtokens",
    "maxtokens",
    "metadata",
    "promptcachekey",
    "servicetier",
    "stopsequences",
    "store",
    "stream",
    "streamoptions",
    "temperature",
    "topk",
    "topp",
    "user",
    "userpromptid",
];

/// How many messages back a known start is looked for.
const LOOK_BACK: usize = 256;

/// What identifies a prompt whose size is known.
#[derive(Clone)]
pub struct PromptPrint {
    /// Covers the destination, the options and every message.
    pub key: Digest,
    /// Of each part of the preamble. Those may change from call to call.
    preamble: Vec<Digest>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Role {
    Messages,
    System,
    Tools,
}

pub struct Prompt {
    format: Format,
    /// System prompts and tools, each with the member that holds it.
    preamble: Vec<(String, Value)>,
    messages: Vec<Value>,
    options: Map<String, Value>,
    /// The members that hold messages, system prompts and tools, by what they hold.
    holders: Vec<(Role, String)>,
    /// The key of the prompt as it was after each of its messages.
    keys: Vec<Digest>,
    print: Option<PromptPrint>,
}

/// The part of a prompt that no provider has counted yet.
pub struct Remainder {
    pub content: Content,
    /// Without its inline media.
    text: String,
    format: Format,
}

impl Prompt {
    /// `place` tells apart the servers and models that may count differently.
    pub(super) fn new(format: Format, request: Value, place: &str) -> Self {
        let mut prompt = Self {
            format,
            preamble: Vec::new(),
            messages: Vec::new(),
            options: Map::new(),
            holders: Vec::new(),
            keys: Vec::new(),
            print: None,
        };
        let inventory = Inventory::take(format, &request);
        prompt.sort_members(request, "");
        let fetches = |call: &ProviderCall| !matches!(call, ProviderCall::Tool(_));
        // What is fetched, or kept by the provider, may be larger the next time.
        if inventory.has_live_context || inventory.content.provider_calls.iter().any(fetches) {
            return prompt;
        }
        // A server reads one of two such members, and what it reports says nothing of the other.
        let holders = |role| prompt.holders.iter().filter(move |(held, _)| *held == role);
        if [Role::Messages, Role::System, Role::Tools].map(|role| holders(role).nth(1)) != [None; 3]
        {
            return prompt;
        }
        let names: Vec<_> = prompt.holders.iter().map(|(_, name)| name).collect();
        let mut key = Digest::of_json(&(place, format!("{format:?}"), names, &prompt.options));
        for message in &prompt.messages {
            key = Digest::of([*key.as_bytes(), *digest(message).as_bytes()].as_flattened());
            prompt.keys.push(key);
        }
        let named = |(name, part): &(String, Value)| Digest::of(format!("{name} {}", digest(part)));
        let preamble = prompt.preamble.iter().map(named).collect();
        prompt.print = Some(PromptPrint { key, preamble });
        prompt
    }

    /// `at` is the path to `request`.
    fn sort_members(&mut self, request: Value, at: &str) {
        let Value::Object(members) = request else { return };
        for (name, value) in members {
            match (skeleton(&name).as_str(), value) {
                (_, inner) if name == "request" && self.format == Format::CodeAssist => {
                    self.sort_members(inner, "request.");
                }
                ("messages" | "input" | "contents", Value::Array(list)) => {
                    self.messages.extend(list);
                    self.holders.push((Role::Messages, format!("{at}{name}")));
                }
                (kind @ ("system" | "instructions" | "systeminstruction" | "tools"), value) => {
                    self.preamble.extend(items(&value).map(|part| (name.clone(), part.clone())));
                    let role = if kind == "tools" { Role::Tools } else { Role::System };
                    self.holders.push((role, format!("{at}{name}")));
                }
                (name, _) if IRRELEVANT.contains(&name) => {}
                (_, value) => drop(self.options.insert(name, value)),
            }
        }
    }

    pub fn print(&self) -> Option<&PromptPrint> {
        self.print.as_ref()
    }

    /// The size of the longest start of this prompt that `known` has, and what has come since.
    pub fn since_known(
        &self,
        known: impl Fn(&Digest) -> Option<(PromptPrint, u64)>,
    ) -> Option<(u64, Remainder)> {
        let now = self.print.as_ref()?;
        let mut starts = self.keys.iter().enumerate().rev().take(LOOK_BACK);
        let (last, (then, tokens)) = starts.find_map(|(at, key)| Some((at, known(key)?)))?;
        let is_new = |at: &usize| then.preamble.get(*at) != now.preamble.get(*at);
        let preamble = (0..self.preamble.len()).filter(is_new).map(|at| self.preamble[at].clone());
        let rest =
            Remainder::of(self.format, Map::new(), preamble, self.messages[last + 1..].to_vec());
        // These bring in tools whose definitions were sent before, but not counted.
        let loads_tools = ["\"tool_reference\"", "\"tool_search", "\"tool_addition\""];
        (!loads_tools.iter().any(|mark| rest.text.contains(mark))).then_some((tokens, rest))
    }

    pub fn whole(self) -> Remainder {
        Remainder::of(self.format, self.options, self.preamble.into_iter(), self.messages)
    }
}

/// Leaves out the inline media, which it knows by their place in memory.
struct WithoutMedia {
    text: Vec<u8>,
    media: HashSet<(usize, usize)>,
}

impl io::Write for WithoutMedia {
    fn write(&mut self, piece: &[u8]) -> io::Result<usize> {
        if piece.len() < 16 || !self.media.contains(&(piece.as_ptr().addr(), piece.len())) {
            self.text.extend_from_slice(piece);
        }
        Ok(piece.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl Remainder {
    fn of(
        format: Format,
        mut request: Map<String, Value>,
        preamble: impl Iterator<Item = (String, Value)>,
        messages: Vec<Value>,
    ) -> Self {
        let messages = messages.into_iter().map(|message| ("messages".into(), message));
        for (name, part) in preamble.chain(messages) {
            match request.entry(name).or_insert(Value::Array(Vec::new())) {
                Value::Array(list) => list.push(part),
                other => *other = Value::Array(vec![other.take(), part]),
            }
        }
        let request = Value::from(request);
        let (inventory, media) = Inventory::with_media(format, &request);
        let media = media.iter().map(|data| (data.as_ptr().addr(), data.len())).collect();
        let mut out = WithoutMedia { text: Vec::new(), media };
        // Writing it out again undoes the escapes, which the model never sees.
        serde_json::to_writer(&mut out, &request).expect("writing to memory cannot fail");
        let text = String::from_utf8(out.text).expect("only whole strings are left out");
        Self { content: inventory.content, text, format }
    }

    /// No token is shorter than a byte.
    pub fn text_bound(&self) -> u64 {
        self.text.len() as u64 + estimate::TEMPLATE + self.tool_prompt()
    }

    /// A closer figure from a real tokenizer, with a margin. It takes milliseconds.
    pub fn text_estimate(&self, has_o200k: bool) -> u64 {
        (estimate::tokens(&self.text, has_o200k) + self.tool_prompt()).min(self.text_bound())
    }

    fn tool_prompt(&self) -> u64 {
        self.content.tool_prompts * estimate::tool_prompt(self.format)
    }
}

/// A message or a block as it is compared. Agents move their cache marks along from call to call,
/// which changes no count.
#[derive(Serialize)]
#[serde(untagged)]
enum Unmarked<'a> {
    Whole(&'a Value),
    Text(&'a str),
    List(Vec<Unmarked<'a>>),
    Object(BTreeMap<&'a str, Unmarked<'a>>),
}

impl<'a> Unmarked<'a> {
    fn block(block: &'a Value) -> Self {
        let Some(members) = block.as_object() else { return Self::Whole(block) };
        let kept = members.iter().filter(|(name, _)| *name != "cache_control");
        Self::Object(kept.map(|(name, value)| (name.as_str(), Self::Whole(value))).collect())
    }
}

fn digest(part: &Value) -> Digest {
    let mut unmarked = Unmarked::block(part);
    if let (Unmarked::Object(members), Some(content)) = (&mut unmarked, part.get("content")) {
        let as_block =
            |text| Unmarked::Object([("type", Unmarked::Text("text")), ("text", text)].into());
        members.insert(
            "content",
            match content {
                // To mark a plain string, an agent has to turn it into a block.
                Value::String(text) => Unmarked::List(vec![as_block(Unmarked::Text(text))]),
                Value::Array(blocks) => {
                    Unmarked::List(blocks.iter().map(Unmarked::block).collect())
                }
                other => Unmarked::Whole(other),
            },
        );
    }
    Digest::of_json(&unmarked)
}
