//! The standing scope: the rules that bind every outbound call.

use std::path::PathBuf;

use http::HeaderName;
use indexmap::IndexMap;
use serde::Deserialize;
use serde::de::IgnoredAny;

use super::prices::PriceFile;
use super::syntax::{Entry, or_empty};
use super::{Prices, Rules, SecretSource, Spend, each};
use crate::atn::url::{Destination, Host, HostPattern};
use crate::atn::{Count, Effect, ExternalCalls, Rate, Region, Usd, stated};
use crate::policy::Provider;
use crate::wire::model::Api;

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct EgressFile {
    external_calls: Option<ExternalCalls>,
    #[serde(deserialize_with = "or_empty")]
    allow: Vec<Entry<RuleFile>>,
    #[serde(deserialize_with = "or_empty")]
    deny: Vec<Destination>,
    #[serde(deserialize_with = "or_empty")]
    internal: Vec<Destination>,
    #[serde(deserialize_with = "or_empty")]
    models: Vec<Entry<RuleFile>>,
    #[serde(deserialize_with = "stated")]
    rate_limit: Option<Rate>,
    #[serde(deserialize_with = "stated")]
    budget: Option<Spend>,
}

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
struct RuleFile {
    to: Option<Destination>,
    effect: Option<Effect>,
    region: Option<Region>,
    #[serde(deserialize_with = "stated")]
    cost_usd: Option<Usd>,
    #[serde(deserialize_with = "stated")]
    rate_limit: Option<Rate>,
    inspect: Option<bool>,
    api: Option<String>,
    tools: Option<IgnoredAny>,
    secret: Option<SecretFile>,
    prices: IndexMap<String, PriceFile>,
    provider_tools: Option<ToolAllowance>,
}

impl From<Destination> for RuleFile {
    fn from(to: Destination) -> Self {
        Self { to: Some(to), ..Self::default() }
    }
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct SecretFile {
    header: Option<String>,
    prefix: Option<String>,
    env: Option<String>,
    file: Option<PathBuf>,
}

/// A credential that the gate adds in place of the agent's.
pub struct Secret {
    pub header: HeaderName,
    pub prefix: String,
    pub source: SecretSource,
}

/// What the operator expects the tools that a provider runs to add to one call.
#[derive(Clone, Copy, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct ToolAllowance {
    /// Reserved as input, on top of the request's own.
    pub tokens: Count,
    /// Charged in full, since replies do not state the tools' fees.
    pub cost_usd: Usd,
}

pub struct Rule {
    /// The list and the pattern, as refusals and logs cite it.
    pub name: String,
    pub to: Destination,
    pub effect: Option<Effect>,
    pub region: Option<Region>,
    pub cost: Option<Usd>,
    pub rate: Option<Rate>,
    pub inspect: bool,
    pub api: Option<Api>,
    pub secret: Option<Secret>,
    pub prices: Prices,
    pub provider_tools: Option<ToolAllowance>,
}

pub struct Egress {
    pub external_calls: ExternalCalls,
    pub allow: Rules,
    pub deny: Rules,
    pub internal: Rules,
    pub models: Rules,
    pub rate: Option<Rate>,
    pub budget: Option<Spend>,
    lists_models: bool,
}

impl Egress {
    pub(super) fn compile(file: EgressFile, warnings: &mut Vec<String>) -> Result<Self, String> {
        let external_calls = file.external_calls.unwrap_or(ExternalCalls::ListedOnly);
        if external_calls == ExternalCalls::Forbidden && !file.allow.is_empty() {
            warnings.push("egress.allow has no effect while external_calls is forbidden".into());
        }
        let budget = file.budget.as_ref().map(Spend::check).transpose();
        budget.map_err(|why| format!("egress.budget: {why}"))?;

        let bare = |patterns: Vec<Destination>| patterns.into_iter().map(RuleFile::from).collect();
        let full = |entries: Vec<Entry<RuleFile>>| entries.into_iter().map(|e| e.0).collect();
        let allow = rules("egress.allow", full(file.allow))?;
        let egress = Self {
            lists_models: !file.models.is_empty()
                || allow.all().iter().any(|rule| rule.api.is_some()),
            external_calls,
            allow,
            deny: rules(
                "egress.deny",
                bare(file.deny.into_iter().map(Destination::on_any_port).collect()),
            )?,
            internal: rules("egress.internal", bare(file.internal))?,
            models: rules("egress.models", full(file.models))?,
            rate: file.rate_limit,
            budget: file.budget,
        };
        each("egress.models", egress.models.all(), |rule| {
            match (rule.api, rule.inspect, rule.effect) {
                (None, ..) => Err("this is no well-known provider, so it needs an api".into()),
                (_, true, None) => Ok(()),
                _ => Err("inspect and effect do not apply to a model".into()),
            }
        })?;
        Ok(egress)
    }

    /// Whether any model is listed, or a well-known one can be reached without being listed.
    pub fn may_call_models(&self) -> bool {
        self.lists_models || self.external_calls == ExternalCalls::Free
    }

    pub fn secrets(&self) -> impl Iterator<Item = &Secret> {
        let rules = self.allow.all().iter().chain(self.models.all());
        rules.filter_map(|rule| rule.secret.as_ref())
    }
}

fn rules(list: &str, files: Vec<RuleFile>) -> Result<Rules, String> {
    each(list, files, |file| Rule::compile(list, file)).map(Rules::new)
}

impl Rule {
    fn compile(list: &str, file: RuleFile) -> Result<Self, String> {
        let to = file.to.ok_or("it needs a `to`")?;
        let api = match file.api.as_deref() {
            _ if file.tools.is_some() => {
                return Err("tools is not supported by this release".into());
            }
            Some(name @ ("mcp" | "a2a" | "a2cn" | "oap")) => {
                return Err(format!("api: {name} is not supported by this release"));
            }
            Some(name) => Some(name.parse().map_err(|why| format!("api: {why}"))?),
            None => well_known_api(to.host()),
        };
        let inspect = file.inspect.unwrap_or(true);
        let needs_sight = file.api.is_some() || file.secret.is_some() || file.cost_usd.is_some();
        if !inspect && (needs_sight || !to.is_whole_origin()) {
            return Err("inspect: false hides requests, so it rules out a method, a path, api, \
                        secret and cost_usd"
                .into());
        }
        if api.is_none() && !(file.prices.is_empty() && file.provider_tools.is_none()) {
            return Err("prices and provider_tools need an api".into());
        }
        let secret = file.secret.map(|secret| Secret::compile(secret, &to, api));
        Ok(Self {
            name: format!("{list} {:?}", to.to_string()),
            secret: secret.transpose().map_err(|why| format!("secret: {why}"))?,
            effect: file.effect,
            region: file.region,
            cost: file.cost_usd,
            rate: file.rate_limit,
            prices: Prices::new(file.prices),
            provider_tools: file.provider_tools,
            to,
            inspect,
            api,
        })
    }
}

fn well_known_api(pattern: &HostPattern) -> Option<Api> {
    let host = match pattern {
        HostPattern::Name(name) | HostPattern::Suffix(name) => Host::Name(name.clone()),
        HostPattern::Network(_) => return None,
    };
    Provider::at(&host).map(|provider| provider.api)
}

impl Secret {
    fn compile(file: SecretFile, to: &Destination, api: Option<Api>) -> Result<Self, String> {
        let is_one_host = match to.host() {
            HostPattern::Name(_) => true,
            HostPattern::Network(network) => network.prefix_len() == network.max_prefix_len(),
            HostPattern::Suffix(_) => false,
        };
        if !is_one_host {
            return Err(
                "it goes to one host only; under a wildcard, anyone's host could get it".into()
            );
        }
        let (usual_header, usual_prefix) = api.unwrap_or(Api::OpenAi).credential();
        let default_prefix = if file.header.is_none() { usual_prefix } else { "" };
        let header = file.header.as_deref().unwrap_or(usual_header);
        Ok(Self {
            header: header.parse().map_err(|_| format!("{header:?} is not a header name"))?,
            prefix: file.prefix.unwrap_or_else(|| default_prefix.into()),
            source: match (file.env, file.file) {
                (Some(name), None) => SecretSource::Env(name),
                (None, Some(path)) => SecretSource::File(path),
                _ => return Err("it needs either env or file".into()),
            },
        })
    }
}
