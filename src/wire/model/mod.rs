//! Model APIs: which calls spend, how much they can, and how much they did.

mod error;
mod estimate;
mod inventory;
mod meter;
mod request;
mod usage;

pub use error::{error_event, shape_error};
use http::Method;
pub use inventory::{Inventory, ProviderCall};
pub use meter::{Meter, Reading};
use percent_encoding::percent_decode_str;
pub use request::{ModelRequest, Server};
pub use usage::Usage;

use crate::atn::url::Path;

vocabulary! {
    Api {
        OpenAi = "openai",
        Anthropic = "anthropic",
        Gemini = "gemini",
        Bedrock = "bedrock",
        Ollama = "ollama",
    }
}

/// The shape of one metered endpoint's requests and replies.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Format {
    Chat,
    Responses,
    Embeddings,
    Messages,
    Gemini,
    Converse,
    Ollama,
    OllamaEmbed,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Endpoint {
    Metered {
        format: Format,
        /// For the APIs that name the model in the path.
        model: Option<String>,
    },
    /// Model lists and token counts.
    Free,
    /// It may spend in ways that we cannot see: batches, images, files, fine-tuning.
    Unknown,
}

impl Api {
    pub fn endpoint(self, method: &Method, path: &Path) -> Endpoint {
        let segments: Vec<&str> = path.as_str().split('/').skip(1).collect();
        // A server that drops `;…` or splits at `%2F` would see another endpoint than we do.
        // Bedrock's model ARNs do hold escaped slashes, and it does not split at them.
        let disguised = |segment: &&str| {
            segment.contains(';') || (self != Self::Bedrock && segment.contains("%2F"))
        };
        if segments.iter().any(disguised) {
            return Endpoint::Unknown;
        }
        match *method {
            Method::POST => self.post_endpoint(&segments),
            Method::GET | Method::HEAD => match (self, &segments[..]) {
                (_, [.., "models"] | [.., "models", _])
                | (Self::Ollama, [""] | ["api", "tags" | "version" | "ps"]) => Endpoint::Free,
                _ => Endpoint::Unknown,
            },
            _ => Endpoint::Unknown,
        }
    }

    fn post_endpoint(self, segments: &[&str]) -> Endpoint {
        let decode = |text| percent_decode_str(text).decode_utf8_lossy().into_owned();
        let metered = |format, model| Endpoint::Metered { format, model };
        match (self, segments) {
            (Self::Bedrock, ["model", model, "converse" | "converse-stream"]) => {
                metered(Format::Converse, Some(decode(model)))
            }
            (Self::Bedrock, ["model", _, "count-tokens"]) => Endpoint::Free,
            // Most providers serve OpenAI's and Anthropic's endpoints beside their own.
            (_, [.., "deployments", name, "chat", "completions"]) => {
                metered(Format::Chat, Some(decode(name)))
            }
            (_, [.., "deployments", name, "embeddings"]) => {
                metered(Format::Embeddings, Some(decode(name)))
            }
            (_, [.., "chat", "completions"]) => metered(Format::Chat, None),
            (_, [.., "responses"]) => metered(Format::Responses, None),
            (_, [.., "v1", "messages"]) => metered(Format::Messages, None),
            (_, [.., "messages", "count_tokens"] | [.., "responses", "input_tokens"]) => {
                Endpoint::Free
            }
            (Self::Ollama, ["api", "chat" | "generate"]) => metered(Format::Ollama, None),
            (Self::Ollama, ["api", "embed" | "embeddings"]) => metered(Format::OllamaEmbed, None),
            (Self::Ollama, ["api", "show"]) => Endpoint::Free,
            (_, [.., "embeddings"]) => metered(Format::Embeddings, None),
            (Self::Gemini, [.., "models", call]) => match decode(call).rsplit_once(':') {
                Some((model, "generateContent" | "streamGenerateContent")) => {
                    metered(Format::Gemini, Some(model.to_owned()))
                }
                Some((_, "countTokens")) => Endpoint::Free,
                _ => Endpoint::Unknown,
            },
            _ => Endpoint::Unknown,
        }
    }

    /// The header that carries this API's key, and what goes before the key.
    pub fn credential(self) -> (&'static str, &'static str) {
        match self {
            Self::Anthropic => ("x-api-key", ""),
            Self::Gemini => ("x-goog-api-key", ""),
            Self::OpenAi | Self::Bedrock | Self::Ollama => ("authorization", "Bearer "),
        }
    }
}

impl Format {
    /// The API whose SDKs speak this format, and so whose errors they can show.
    pub fn api(self) -> Api {
        match self {
            Self::Chat | Self::Responses | Self::Embeddings => Api::OpenAi,
            Self::Messages => Api::Anthropic,
            Self::Gemini => Api::Gemini,
            Self::Converse => Api::Bedrock,
            Self::Ollama | Self::OllamaEmbed => Api::Ollama,
        }
    }

    pub fn generates(self) -> bool {
        !matches!(self, Self::Embeddings | Self::OllamaEmbed)
    }
}

#[cfg(test)]
mod tests;
