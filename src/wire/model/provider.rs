//! All that the gate knows of one model provider, apart from its prices.

use super::Api;
use crate::atn::Usd;
use crate::atn::url::Host;

#[derive(Debug)]
pub struct Provider {
    /// Its name in the price table.
    pub name: &'static str,
    /// Names in which one `*` may stand for any text. A relay has none.
    pub hosts: &'static [&'static str],
    pub api: Api,
    /// Whether its hosts serve other things too, whose endpoints cost no tokens.
    pub shares_hosts: bool,
    /// How the names of its own models start, so that they are known behind another's host.
    pub model_prefixes: &'static [&'static str],

    /// The environment variables in which its clients look for a key.
    pub key_variables: &'static [&'static str],
    /// Those in which they look for another address, each with the URL that it stands in for `{}`.
    pub url_variables: &'static [(&'static str, &'static str)],

    /// Its names in LiteLLM's price list, which may end in `*`, and in genai-prices.
    pub in_litellm: &'static [&'static str],
    pub in_genai_prices: Option<&'static str>,
    /// The providers whose prices apply to a model that it has none for.
    pub resells: &'static [&'static str],
    /// A flat subscription, whose calls are counted at list price.
    pub is_subscription: bool,
    /// The hosts that cost more, and the least that they add, in per cent.
    pub regional_hosts: Option<(&'static str, u64)>,
    /// Words for a service tier that mean another here.
    pub tier_aliases: &'static [(&'static str, &'static str)],
    /// Cache reads, writes and long-lived writes of a model that no list has, in per cent of the
    /// price of its input.
    pub usual_cache_rates: Option<[u64; 3]>,

    pub chat_cap: ChatCap,
    pub cap_covers: CapCovers,
    /// Parts of the names of models that ignore every cap.
    pub uncapped_models: &'static [&'static str],
    /// Endpoints that cost nothing elsewhere, and that this provider bills for.
    pub bills_for: &'static [&'static str],
    /// Whether the prompt and the cap must fit the window together.
    pub cap_shares_window: bool,
    /// Whether a cap of zero means no output, and not no limit.
    pub takes_zero_cap: bool,
    /// What its current models can give out, for one whose limit no list has.
    pub usual_output_limit: Option<u64>,
    /// Whether a Chat stream must be asked for its usage, and may be.
    pub takes_stream_options: bool,
    /// The most that one image is taken to add to the input.
    pub image_tokens: u64,
    /// Whether its models count text as OpenAI's `o200k` does.
    pub has_o200k: bool,
    /// Whether it counts a prompt for nothing.
    pub counts_tokens: bool,

    pub stops_on_hang_up: bool,
    pub billed_errors: &'static [BilledError],
}

/// Which of Chat's two names for the output cap a server reads.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ChatCap {
    /// It may ignore `max_completion_tokens`.
    MaxTokens,
    Either,
    /// It reads either, but some of its models refuse `max_tokens`.
    MaxCompletionTokens,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum CapCovers {
    Everything,
    /// Not reasoning, nor calls to functions.
    VisibleText,
    /// The server takes no cap.
    Nothing,
}

/// An error that is not free.
#[derive(Debug)]
pub struct BilledError {
    pub status: u16,
    /// What its body holds. Empty for any body.
    pub mark: &'static str,
    pub cost: ErrorCost,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ErrorCost {
    Input,
    /// The model may have gone on to the end.
    Reservation,
    Fee(Usd),
}

impl Provider {
    /// A server that nobody has described. It is taken for a relay of the well-known ones.
    pub const RELAY: Self = Self {
        name: "relay",
        hosts: &[],
        api: Api::OpenAi,
        shares_hosts: false,
        model_prefixes: &[],
        key_variables: &[],
        url_variables: &[],
        in_litellm: &[],
        in_genai_prices: None,
        resells: &["openai", "anthropic", "gemini", "xai", "deepseek", "mistral", "bedrock"],
        is_subscription: false,
        regional_hosts: None,
        tier_aliases: &[],
        usual_cache_rates: None,
        chat_cap: ChatCap::MaxTokens,
        cap_covers: CapCovers::Everything,
        uncapped_models: &[],
        bills_for: &[],
        cap_shares_window: true,
        takes_zero_cap: false,
        usual_output_limit: None,
        takes_stream_options: true,
        image_tokens: 16_384,
        has_o200k: false,
        counts_tokens: false,
        stops_on_hang_up: true,
        billed_errors: &[],
    };

    pub fn is_well_known(&self) -> bool {
        !self.hosts.is_empty()
    }

    pub(super) fn has_host(&self, name: &str) -> bool {
        self.hosts.iter().any(|pattern| fits(pattern, name))
    }

    /// The least that calls to `host` cost above the usual, in per cent, if it is a regional one.
    pub fn regional_surcharge(&self, host: &Host) -> Option<u64> {
        let (pattern, percent) = self.regional_hosts?;
        matches!(host, Host::Name(name) if fits(pattern, name)).then_some(percent)
    }

    /// The price table's name for a tier that a request or a reply names, unless it costs no more.
    pub fn premium<'a>(&self, tier: &'a str) -> Option<&'a str> {
        const STANDARD: [&str; 13] = [
            "auto",
            "batch",
            "default",
            "flex",
            "global",
            "not_available",
            "on_demand",
            "on_demand_flex",
            "provisioned_throughput",
            "reserved",
            "standard",
            "standard_only",
            "unspecified",
        ];
        let alias = self.tier_aliases.iter().find(|(word, _)| *word == tier);
        Some(alias.map_or(tier, |(_, meaning)| meaning)).filter(|tier| !STANDARD.contains(tier))
    }

    /// `body` is `None` if it could not be read, and may then have held anything.
    pub fn error_cost(&self, status: u16, body: Option<&[u8]>) -> Option<ErrorCost> {
        let holds = |mark: &str| {
            body.is_none_or(|body| memchr::memmem::find(body, mark.as_bytes()).is_some())
        };
        let mut errors = self.billed_errors.iter();
        errors.find(|error| error.status == status && holds(error.mark)).map(|error| error.cost)
    }

    /// The most that an error can cost as a flat fee.
    pub fn error_fee(&self) -> Usd {
        let fees = self.billed_errors.iter().filter_map(|error| match error.cost {
            ErrorCost::Fee(fee) => Some(fee),
            _ => None,
        });
        fees.max().unwrap_or_default()
    }
}

fn fits(pattern: &str, name: &str) -> bool {
    match pattern.split_once('*') {
        Some((start, end)) => name.starts_with(start) && name.ends_with(end),
        None => name == pattern,
    }
}
