//! The well-known model providers, which are metered without being told their API.

use crate::atn::url::Host;
use crate::wire::model::Api;

#[derive(Debug, PartialEq, Eq)]
pub struct Provider {
    /// Its name in the price table.
    pub name: &'static str,
    /// A name in which one `*` may stand for any text, but not among the last six characters.
    pub host: &'static str,
    pub api: Api,
    /// The environment variables in which its SDKs look for the key, and for another address.
    pub key_variables: &'static [&'static str],
    pub url_variable: Option<&'static str>,
}

const fn provider(
    name: &'static str,
    host: &'static str,
    api: Api,
    key_variables: &'static [&'static str],
) -> Provider {
    Provider { name, host, api, key_variables, url_variable: None }
}

pub static PROVIDERS: [Provider; 15] = [
    provider("openai", "api.openai.com", Api::OpenAi, &["OPENAI_API_KEY"]).or_at("OPENAI_BASE_URL"),
    provider("openai", "*.api.openai.com", Api::OpenAi, &[]),
    provider("azure", "*.openai.azure.com", Api::OpenAi, &["AZURE_OPENAI_API_KEY"])
        .or_at("AZURE_OPENAI_ENDPOINT"),
    provider("anthropic", "api.anthropic.com", Api::Anthropic, &["ANTHROPIC_API_KEY"])
        .or_at("ANTHROPIC_BASE_URL"),
    provider(
        "gemini",
        "generativelanguage.googleapis.com",
        Api::Gemini,
        &["GOOGLE_API_KEY", "GEMINI_API_KEY"],
    )
    .or_at("GOOGLE_GEMINI_BASE_URL"),
    provider("bedrock", "bedrock-runtime.*.amazonaws.com", Api::Bedrock, &[]),
    provider("bedrock", "bedrock-runtime-fips.*.amazonaws.com", Api::Bedrock, &[]),
    provider("cerebras", "api.cerebras.ai", Api::OpenAi, &["CEREBRAS_API_KEY"]),
    provider("deepseek", "api.deepseek.com", Api::OpenAi, &["DEEPSEEK_API_KEY"]),
    provider("groq", "api.groq.com", Api::OpenAi, &["GROQ_API_KEY"]),
    provider("mistral", "api.mistral.ai", Api::OpenAi, &["MISTRAL_API_KEY"]),
    provider("openrouter", "openrouter.ai", Api::OpenAi, &["OPENROUTER_API_KEY"]),
    provider("together", "api.together.xyz", Api::OpenAi, &["TOGETHER_API_KEY"]),
    provider("together", "api.together.ai", Api::OpenAi, &["TOGETHER_API_KEY"]),
    provider("xai", "api.x.ai", Api::OpenAi, &["XAI_API_KEY"]),
];

impl Provider {
    const fn or_at(self, variable: &'static str) -> Self {
        Self { url_variable: Some(variable), ..self }
    }

    pub fn at(host: &Host) -> Option<&'static Self> {
        let Host::Name(name) = host else {
            return None;
        };
        // Every call comes this way, and most can be told from a provider's by how the name ends.
        let ends_alike = |provider: &&Self| {
            provider.host.as_bytes().last_chunk::<6>() == name.as_bytes().last_chunk()
        };
        PROVIDERS.iter().filter(ends_alike).find(|provider| match provider.host.split_once('*') {
            Some((start, end)) => name.starts_with(start) && name.ends_with(end),
            None => name == provider.host,
        })
    }
}
