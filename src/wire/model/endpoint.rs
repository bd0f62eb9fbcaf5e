//! What a request to a model API does, told from its method and the end of its path.

use std::borrow::Cow;

use http::Method;
use percent_encoding::percent_decode_str;

use super::{Api, Format};
use crate::atn::url::Path;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Endpoint {
    Metered {
        format: Format,
        /// For the APIs that name the model in the path.
        model: Option<String>,
    },
    /// It costs nothing, but takes a prompt, whose URLs the provider may fetch.
    Counting(Format),
    /// It costs nothing: it lists, retrieves, cancels or deletes.
    Free,
    /// A WebSocket for calls that can be metered if they are made over HTTP.
    Socket,
    /// It spends on what is named here, which the gate cannot price.
    Unpriced(&'static str),
    /// Some servers would take its path for one that spends, and others would not.
    Disguised,
    Unknown,
}

/// What can be listed, retrieved and deleted for nothing.
const COLLECTIONS: [&str; 13] = [
    "assistants",
    "batches",
    "cachedcontents",
    "completions",
    "containers",
    "conversations",
    "files",
    "fine_tuning",
    "models",
    "responses",
    "skills",
    "threads",
    "vector_stores",
];

impl Endpoint {
    /// `api` is what the host is known to speak. Without one, only the shapes count that are
    /// peculiar to model APIs, and the body has yet to bear them out.
    pub fn of(api: Option<Api>, method: &Method, path: &Path, is_websocket: bool) -> Self {
        let is_post = method == Method::POST;
        if api.is_none() && !is_post && !is_websocket {
            return Self::Unknown;
        }
        let read = |segments: &[Cow<str>]| {
            let lower: Vec<_> = segments.iter().map(|segment| fold_case(segment)).collect();
            let words: Vec<&str> = lower.iter().map(AsRef::as_ref).collect();
            match api {
                _ if is_websocket => Self::socket(api, &words),
                None => Self::by_shape(&words, segments),
                Some(_) if is_post => Self::posted(&words, segments),
                Some(api) => Self::other(api, method, &words),
            }
        };
        let segments: Vec<_> = (path.as_str().split('/').filter(|segment| !segment.is_empty()))
            .map(|segment| percent_decode_str(segment).decode_utf8_lossy())
            .collect();
        if !is_ambiguous(&segments, is_post || is_websocket) {
            return read(&segments);
        }
        // A server may split at `%2F`, drop each `;…`, or drop all that follows the first.
        let cut = path.as_str().split(';').next().and_then(|start| start.parse::<Path>().ok());
        let readings = [Some(path), cut.as_ref()].into_iter().flatten().map(|path| {
            read(&path.loosely().split('/').skip(1).map(Cow::from).collect::<Vec<_>>())
        });
        match readings.into_iter().find(|read| !matches!(read, Self::Unknown | Self::Free)) {
            Some(endpoint) if api.is_none() => endpoint,
            Some(_) => Self::Disguised,
            None => Self::Unknown,
        }
    }

    fn socket(api: Option<Api>, words: &[&str]) -> Self {
        match (api, words) {
            (Some(_), [.., "responses"]) | (_, [.., "v1" | "openai" | "codex", "responses"]) => {
                Self::Socket
            }
            (Some(_), _) | (_, [.., "v1", "realtime"]) => Self::Unpriced("a WebSocket"),
            _ => Self::Unknown,
        }
    }

    /// `words` are the `segments` in lower case.
    fn by_shape(words: &[&str], segments: &[Cow<str>]) -> Self {
        let metered = |format| Self::Metered { format, model: None };
        // `back` counts from the path's end.
        let named = |format, back: usize| Self::Metered {
            format,
            model: Some(segments[segments.len() - back].to_string()),
        };
        match words {
            [.., "model", _, "converse" | "converse-stream"] => named(Format::Converse, 2),
            [.., "model", model, "invoke" | "invoke-with-response-stream"] => match model {
                _ if model.contains("claude") => named(Format::Messages, 2),
                _ if model.contains("embed") => named(Format::Embeddings, 2),
                _ => named(Format::Invoke, 2),
            },
            [.., "deployments", _, "chat", "completions"] => named(Format::Chat, 3),
            [.., "deployments", _, "completions"] => named(Format::Completions, 2),
            [.., "deployments", _, "embeddings"] => named(Format::Embeddings, 2),
            [.., "chat", "completions"] => metered(Format::Chat),
            [.., "completions"] => metered(Format::Completions),
            [.., "responses"] => metered(Format::Responses),
            [.., "responses", "compact"] => metered(Format::Compact),
            [.., "v1", "messages"] => metered(Format::Messages),
            [.., "api", "chat" | "generate"] => metered(Format::Ollama),
            [.., "api", "embed" | "embeddings"] => metered(Format::OllamaEmbed),
            [.., "embeddings"] => metered(Format::Embeddings),
            [.., "messages", "count_tokens"] => Self::Counting(Format::Messages),
            [.., "responses", "input_tokens"] => Self::Counting(Format::Responses),
            [.., "images", "generations" | "edits" | "variations"] => Self::Unpriced("images"),
            [.., "audio", "speech" | "transcriptions" | "translations"] => Self::Unpriced("audio"),
            [.., last] if last.contains(':') => Self::google(words, &segments[words.len() - 1]),
            _ => Self::Unknown,
        }
    }

    /// Google's APIs end a path in `NAME:method`.
    fn google(words: &[&str], last: &str) -> Self {
        let Some((name, method)) = last.rsplit_once(':') else { return Self::Unknown };
        let named = |format| Self::Metered { format, model: Some(name.to_owned()) };
        match &*fold_case(method) {
            "generatecontent" | "streamgeneratecontent" if name == "v1internal" => {
                Self::Metered { format: Format::CodeAssist, model: None }
            }
            "generatecontent" | "streamgeneratecontent" => named(Format::Gemini),
            "embedcontent" | "batchembedcontents" => named(Format::GeminiEmbed),
            "predict" if name.contains("embedding") => named(Format::GeminiEmbed),
            "counttokens" | "computetokens" => Self::Counting(Format::Gemini),
            "rawpredict" if name == "count-tokens" => Self::Counting(Format::Messages),
            "rawpredict" | "streamrawpredict" if name.contains("claude") => named(Format::Messages),
            "rawpredict" | "streamrawpredict" if words.contains(&"mistralai") => {
                named(Format::Chat)
            }
            "batchgeneratecontent" | "asyncbatchembedcontent" => Self::Unpriced("a batch"),
            method if method.contains("predict") && words.contains(&"publishers") => {
                Self::Unpriced("a prediction")
            }
            _ => Self::Unknown,
        }
    }

    /// At a host that is known to serve models, plainer names mean something too.
    fn posted(words: &[&str], segments: &[Cow<str>]) -> Self {
        match (Self::by_shape(words, segments), words) {
            (Self::Unknown, [.., "model", _, "count-tokens"]) => Self::Counting(Format::Converse),
            (
                Self::Unknown,
                [.., "moderations"] | [.., "conversations"] | [.., "conversations", _, "items"],
            ) => Self::Counting(Format::Responses),
            (Self::Unknown, ["api", "show"]) => Self::Free,
            (Self::Unknown, ["batch", ..]) => Self::Unpriced("a batch"),
            // gRPC names its service by package.
            (Self::Unknown, [.., service, _]) if service.starts_with("google.") => {
                Self::Unpriced("a gRPC call")
            }
            (Self::Unknown, _) if words.contains(&"reasoningengines") => {
                Self::Unpriced("an agent's run")
            }
            (Self::Unknown, [.., "cancel"]) if is_in_collection(words) => Self::Free,
            (Self::Unknown, [.., last]) => match last.rsplit(':').next().unwrap_or_default() {
                "cancel" if is_in_collection(words) => Self::Free,
                "batches" | "batchpredictionjobs" | "async-invoke" => Self::Unpriced("a batch"),
                "jobs" | "tuningjobs" | "tunedmodels" => Self::Unpriced("a job"),
                "runs" | "submit_tool_outputs" | "interactions" => Self::Unpriced("an agent's run"),
                "videos" | "remix" | "predictlongrunning" => Self::Unpriced("video"),
                "predict" | "rawpredict" | "streamrawpredict" => Self::Unpriced("a prediction"),
                "cachedcontents" => Self::Unpriced("a stored cache"),
                "ocr" | "rerank" | "generation" | "complete" | "generatetext"
                | "generatemessage" | "generateanswer" | "embedtext" => {
                    Self::Unpriced("a model's work")
                }
                _ if words.contains(&"realtime") => Self::Unpriced("audio"),
                _ => Self::Unknown,
            },
            (endpoint, _) => endpoint,
        }
    }

    fn other(api: Api, method: &Method, words: &[&str]) -> Self {
        let is_read = matches!(*method, Method::GET | Method::HEAD);
        match words {
            // Only a WebSocket is opened here.
            [.., "responses"] => Self::Unknown,
            [.., last] if Self::google(words, last) != Self::Unknown => Self::Disguised,
            [] | ["api", "tags" | "version" | "ps"] if is_read && api == Api::Ollama => Self::Free,
            _ if (is_read || method == Method::DELETE) && is_in_collection(words) => Self::Free,
            _ => Self::Unknown,
        }
    }

    /// Whether the gate knows what a call here costs.
    pub fn is_priced(&self) -> bool {
        matches!(self, Self::Metered { .. } | Self::Counting(_) | Self::Free)
    }
}

fn is_in_collection(words: &[&str]) -> bool {
    // An organisation's settings are not for its agents, whatever they are called.
    !words.iter().any(|word| word.starts_with("organization"))
        && words.iter().any(|word| COLLECTIONS.contains(word))
}

/// Whether servers could disagree on where the segments end. A model's name may hold slashes, where
/// it is only looked up or is one of Bedrock's ARNs.
fn is_ambiguous(segments: &[Cow<str>], may_spend: bool) -> bool {
    segments.iter().enumerate().any(|(at, segment)| {
        let is_name = match at.checked_sub(1).map(|before| &*segments[before]) {
            Some("model") => segment.starts_with("arn:"),
            Some("models") => !may_spend,
            _ => false,
        };
        segment.bytes().any(|byte| matches!(byte, b';' | b'\\' | b'%' | 0))
            || (segment.contains('/') && (!is_name || segment.contains("..")))
    })
}

fn fold_case(text: &str) -> Cow<'_, str> {
    match text.bytes().any(|byte| byte.is_ascii_uppercase() || !byte.is_ascii()) {
        true => text.to_lowercase().into(),
        false => text.into(),
    }
}
