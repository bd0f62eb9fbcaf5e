//! The APIs that the gate can meter, and the shapes of their endpoints.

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
    /// OpenAI's older API, which continues a prompt.
    Completions,
    Responses,
    /// `responses/compact`, which sums a conversation up and takes no cap.
    Compact,
    Embeddings,
    Messages,
    Gemini,
    /// Gemini's, wrapped once more, as a Google login sends it.
    CodeAssist,
    GeminiEmbed,
    Converse,
    /// Bedrock's `invoke` for any model but Claude. Each vendor has its own body.
    Invoke,
    Ollama,
    OllamaEmbed,
}

impl Api {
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
            Self::Chat | Self::Completions | Self::Responses | Self::Compact | Self::Embeddings => {
                Api::OpenAi
            }
            Self::Messages => Api::Anthropic,
            Self::Gemini | Self::CodeAssist | Self::GeminiEmbed => Api::Gemini,
            Self::Converse | Self::Invoke => Api::Bedrock,
            Self::Ollama | Self::OllamaEmbed => Api::Ollama,
        }
    }

    pub fn generates(self) -> bool {
        !matches!(self, Self::Embeddings | Self::GeminiEmbed | Self::OllamaEmbed)
    }
}
