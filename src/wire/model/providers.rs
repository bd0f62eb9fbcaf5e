//! The well-known model providers. Adding one takes an entry here and its cases in `tests/models`.

use std::sync::LazyLock;

use super::Api;
use super::provider::{BilledError, CapCovers, ChatCap, ErrorCost, Provider};
use crate::atn::Usd;
use crate::atn::url::Host;

/// What an entry is, where it says nothing else.
const USUAL: Provider = Provider { resells: &[], chat_cap: ChatCap::Either, ..Provider::RELAY };

const OPENAI: Provider = Provider {
    name: "openai",
    hosts: &["api.openai.com", "*.api.openai.com"],
    model_prefixes: &["gpt-", "o1", "o3", "o4", "codex-", "chatgpt-", "ft:"],
    key_variables: &["OPENAI_API_KEY", "CODEX_API_KEY"],
    url_variables: &[("OPENAI_BASE_URL", "{}"), ("OPENAI_API_BASE", "{}")],
    in_litellm: &["openai", "text-completion-openai"],
    in_genai_prices: Some("openai"),
    regional_hosts: Some(("*.api.openai.com", 10)),
    tier_aliases: &[("scale", "default")],
    usual_cache_rates: Some([10, 125, 200]),
    chat_cap: ChatCap::MaxCompletionTokens,
    cap_shares_window: false,
    usual_output_limit: Some(128_000),
    image_tokens: 36_000,
    counts_tokens: true,
    has_o200k: true,
    ..USUAL
};

const GEMINI: Provider = Provider {
    name: "gemini",
    hosts: &["generativelanguage.googleapis.com"],
    api: Api::Gemini,
    model_prefixes: &["gemini-"],
    key_variables: &["GOOGLE_API_KEY", "GEMINI_API_KEY", "GOOGLE_GENERATIVE_AI_API_KEY"],
    url_variables: &[("GOOGLE_GEMINI_BASE_URL", "{}")],
    in_litellm: &["gemini"],
    in_genai_prices: Some("google"),
    cap_shares_window: false,
    usual_output_limit: Some(65_536),
    counts_tokens: true,
    stops_on_hang_up: false,
    ..USUAL
};

const AZURE: Provider = Provider {
    name: "azure",
    hosts: &["*.openai.azure.com", "*.openai.azure.us"],
    key_variables: &["AZURE_OPENAI_API_KEY"],
    url_variables: &[("AZURE_OPENAI_ENDPOINT", "{}")],
    in_litellm: &["azure"],
    in_genai_prices: Some("azure"),
    resells: &["openai", "foundry"],
    chat_cap: ChatCap::MaxCompletionTokens,
    cap_shares_window: false,
    image_tokens: OPENAI.image_tokens,
    has_o200k: true,
    billed_errors: &[
        BilledError { status: 400, mark: "content_filter", cost: ErrorCost::Input },
        BilledError { status: 408, mark: "", cost: ErrorCost::Reservation },
        BilledError { status: 504, mark: "", cost: ErrorCost::Reservation },
    ],
    ..USUAL
};

const XAI_REFUSAL: ErrorCost = ErrorCost::Fee(Usd(50_000_000));

pub static PROVIDERS: [Provider; 19] = [
    OPENAI,
    Provider {
        name: "chatgpt",
        hosts: &["chatgpt.com"],
        shares_hosts: true,
        resells: &["openai"],
        is_subscription: true,
        cap_covers: CapCovers::Nothing,
        usual_output_limit: OPENAI.usual_output_limit,
        image_tokens: OPENAI.image_tokens,
        has_o200k: true,
        ..USUAL
    },
    AZURE,
    Provider {
        name: "foundry",
        hosts: &[
            "*.cognitiveservices.azure.com",
            "*.services.ai.azure.com",
            "*.api.cognitive.microsoft.com",
            "*.models.ai.azure.com",
            "*.inference.ai.azure.com",
        ],
        shares_hosts: true,
        key_variables: &["ANTHROPIC_FOUNDRY_API_KEY"],
        url_variables: &[
            ("ANTHROPIC_FOUNDRY_BASE_URL", "{}"),
            ("ANTHROPIC_FOUNDRY_RESOURCE", "https://{}.services.ai.azure.com"),
        ],
        in_litellm: &["azure_ai"],
        resells: &["azure", "openai", "anthropic"],
        chat_cap: ChatCap::MaxTokens,
        has_o200k: false,
        ..AZURE
    },
    Provider {
        name: "anthropic",
        hosts: &["api.anthropic.com"],
        api: Api::Anthropic,
        model_prefixes: &["claude-"],
        key_variables: &["ANTHROPIC_API_KEY", "ANTHROPIC_AUTH_TOKEN", "CLAUDE_CODE_OAUTH_TOKEN"],
        url_variables: &[("ANTHROPIC_BASE_URL", "{}")],
        in_litellm: &["anthropic"],
        in_genai_prices: Some("anthropic"),
        // Capacity that was bought beforehand.
        tier_aliases: &[("priority", "reserved")],
        usual_cache_rates: Some([10, 125, 200]),
        cap_shares_window: false,
        takes_zero_cap: true,
        counts_tokens: true,
        usual_output_limit: Some(64_000),
        ..USUAL
    },
    GEMINI,
    Provider {
        name: "vertex",
        hosts: &["*aiplatform.googleapis.com", "aiplatform.*.rep.googleapis.com"],
        shares_hosts: true,
        model_prefixes: &[],
        key_variables: &[],
        url_variables: &[("GOOGLE_VERTEX_BASE_URL", "{}"), ("ANTHROPIC_VERTEX_BASE_URL", "{}")],
        in_litellm: &["vertex_ai*"],
        resells: &["gemini", "anthropic"],
        tier_aliases: &[
            ("on_demand_priority", "priority"),
            ("shared", "default"),
            ("dedicated", "reserved"),
        ],
        regional_hosts: Some(("*-aiplatform.googleapis.com", 0)),
        chat_cap: ChatCap::MaxTokens,
        usual_output_limit: None,
        counts_tokens: false,
        ..GEMINI
    },
    Provider {
        name: "code-assist",
        hosts: &["cloudcode-pa.googleapis.com"],
        api: Api::Gemini,
        shares_hosts: true,
        resells: &["gemini", "vertex"],
        is_subscription: true,
        cap_shares_window: false,
        usual_output_limit: GEMINI.usual_output_limit,
        stops_on_hang_up: false,
        ..USUAL
    },
    Provider {
        name: "bedrock",
        hosts: &["bedrock-runtime*.amazonaws.com", "bedrock-mantle.*.api.aws"],
        api: Api::Bedrock,
        url_variables: &[("ANTHROPIC_BEDROCK_BASE_URL", "{}")],
        in_litellm: &["bedrock", "bedrock_converse", "bedrock_mantle"],
        in_genai_prices: Some("aws"),
        cap_shares_window: false,
        stops_on_hang_up: false,
        ..USUAL
    },
    Provider {
        name: "cerebras",
        hosts: &["api.cerebras.ai"],
        key_variables: &["CEREBRAS_API_KEY"],
        in_litellm: &["cerebras"],
        in_genai_prices: Some("cerebras"),
        ..USUAL
    },
    Provider {
        name: "dashscope",
        hosts: &["dashscope*.aliyuncs.com"],
        shares_hosts: true,
        in_litellm: &["dashscope"],
        chat_cap: ChatCap::MaxTokens,
        ..USUAL
    },
    Provider {
        name: "deepseek",
        hosts: &["api.deepseek.com"],
        key_variables: &["DEEPSEEK_API_KEY"],
        in_litellm: &["deepseek"],
        in_genai_prices: Some("deepseek"),
        chat_cap: ChatCap::MaxTokens,
        ..USUAL
    },
    Provider {
        name: "groq",
        hosts: &["api.groq.com"],
        key_variables: &["GROQ_API_KEY"],
        in_litellm: &["groq"],
        in_genai_prices: Some("groq"),
        stops_on_hang_up: false,
        ..USUAL
    },
    Provider {
        name: "mistral",
        hosts: &["api.mistral.ai"],
        key_variables: &["MISTRAL_API_KEY"],
        in_litellm: &["mistral"],
        in_genai_prices: Some("mistral"),
        bills_for: &["conversations", "moderations"],
        tier_aliases: &[("auto", "priority")],
        chat_cap: ChatCap::MaxTokens,
        takes_stream_options: false,
        stops_on_hang_up: false,
        ..USUAL
    },
    Provider {
        name: "opencode",
        hosts: &["opencode.ai"],
        shares_hosts: true,
        key_variables: &["OPENCODE_API_KEY"],
        ..Provider::RELAY
    },
    Provider {
        name: "openrouter",
        hosts: &["openrouter.ai"],
        key_variables: &["OPENROUTER_API_KEY"],
        in_litellm: &["openrouter"],
        in_genai_prices: Some("openrouter"),
        resells: Provider::RELAY.resells,
        // That depends on the provider behind it.
        stops_on_hang_up: false,
        ..USUAL
    },
    Provider {
        name: "together",
        hosts: &["api.together.xyz", "api.together.ai"],
        key_variables: &["TOGETHER_API_KEY"],
        in_litellm: &["together_ai"],
        in_genai_prices: Some("together"),
        chat_cap: ChatCap::MaxTokens,
        ..USUAL
    },
    Provider {
        name: "xai",
        hosts: &["api.x.ai", "*.api.x.ai"],
        model_prefixes: &["grok-"],
        key_variables: &["XAI_API_KEY"],
        in_litellm: &["xai"],
        in_genai_prices: Some("x-ai"),
        cap_covers: CapCovers::VisibleText,
        uncapped_models: &["multi-agent"],
        billed_errors: &[
            BilledError { status: 400, mark: "guidelines", cost: XAI_REFUSAL },
            BilledError { status: 403, mark: "guidelines", cost: XAI_REFUSAL },
        ],
        ..USUAL
    },
    // Copilot's CLI, with a key of the user's own for any provider.
    Provider {
        name: "copilot",
        key_variables: &["COPILOT_PROVIDER_API_KEY"],
        url_variables: &[("COPILOT_PROVIDER_BASE_URL", "{}")],
        ..Provider::RELAY
    },
];

/// Its models run on the user's own machine, whatever their names.
static OLLAMA: Provider = Provider { name: "ollama", resells: &[], ..Provider::RELAY };

impl Provider {
    pub fn at(host: &Host) -> Option<&'static Self> {
        let Host::Name(name) = host else { return None };
        // Every call comes this way, and most names are told from all of these by how they end.
        static ENDINGS: LazyLock<Vec<[u8; 5]>> = LazyLock::new(|| {
            let patterns = PROVIDERS.iter().flat_map(|provider| provider.hosts);
            patterns.filter_map(|pattern| pattern.as_bytes().last_chunk().copied()).collect()
        });
        ENDINGS.contains(name.as_bytes().last_chunk()?).then_some(())?;
        PROVIDERS.iter().find(|provider| provider.has_host(name))
    }

    /// The provider at `host`, or else what is assumed of a server that speaks `api`.
    pub fn serving(host: &Host, api: Api) -> &'static Self {
        Self::at(host).unwrap_or(if api == Api::Ollama { &OLLAMA } else { &Self::RELAY })
    }

    /// The provider that makes a model, whoever serves it.
    pub fn maker_of(model: &str) -> Option<&'static Self> {
        // OpenAI's open models run on other people's servers.
        let name = model.rsplit('/').next().filter(|name| !name.starts_with("gpt-oss"))?;
        let makes =
            |provider: &&Self| provider.model_prefixes.iter().any(|start| name.starts_with(start));
        PROVIDERS.iter().find(makes)
    }
}
