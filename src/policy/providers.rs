//! The well-known model providers, which are metered without being told their API.

use crate::atn::url::Host;
use crate::wire::model::Api;

#[derive(Debug, PartialEq, Eq)]
pub struct Provider {
    /// Its name in the price table.
    pub name: &'static str,
    /// A name in which one `*` may stand for any text.
    pub host: &'static str,
    pub api: Api,
}

const fn provider(name: &'static str, host: &'static str, api: Api) -> Provider {
    Provider { name, host, api }
}

static PROVIDERS: [Provider; 15] = [
    provider("openai", "api.openai.com", Api::OpenAi),
    provider("openai", "*.api.openai.com", Api::OpenAi),
    provider("azure", "*.openai.azure.com", Api::OpenAi),
    provider("anthropic", "api.anthropic.com", Api::Anthropic),
    provider("gemini", "generativelanguage.googleapis.com", Api::Gemini),
    provider("bedrock", "bedrock-runtime.*.amazonaws.com", Api::Bedrock),
    provider("bedrock", "bedrock-runtime-fips.*.amazonaws.com", Api::Bedrock),
    provider("cerebras", "api.cerebras.ai", Api::OpenAi),
    provider("deepseek", "api.deepseek.com", Api::OpenAi),
    provider("groq", "api.groq.com", Api::OpenAi),
    provider("mistral", "api.mistral.ai", Api::OpenAi),
    provider("openrouter", "openrouter.ai", Api::OpenAi),
    provider("together", "api.together.xyz", Api::OpenAi),
    provider("together", "api.together.ai", Api::OpenAi),
    provider("xai", "api.x.ai", Api::OpenAi),
];

impl Provider {
    pub fn at(host: &Host) -> Option<&'static Self> {
        let Host::Name(name) = host else {
            return None;
        };
        PROVIDERS.iter().find(|provider| match provider.host.split_once('*') {
            Some((start, end)) => name.starts_with(start) && name.ends_with(end),
            None => name == provider.host,
        })
    }
}
