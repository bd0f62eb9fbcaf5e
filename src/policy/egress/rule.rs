//! One destination, and the terms on which it may be called.

use http::Method;

use super::file::{RuleFile, ToolAllowance};
use super::secret::Secret;
use crate::atn::url::{Destination, Host, HostPattern, Origin, Path, Scheme};
use crate::atn::{Effect, Need, Rate, Region, Resource, Usd};
use crate::policy::Prices;
use crate::wire::Protocol;
use crate::wire::model::{Api, Endpoint, Provider};

pub struct Rule {
    /// The list and the pattern, as refusals and logs cite it.
    pub name: String,
    pub to: Destination,
    pub effect: Option<Effect>,
    pub region: Option<Region>,
    pub cost: Option<Usd>,
    pub rate: Option<Rate>,
    pub inspect: bool,
    /// Whether it leaves the address guard on, though it names its host.
    pub is_public_only: bool,
    /// Whether its MCP server may send the agent to another host to log in.
    pub may_name_logins: bool,
    pub api: Option<Api>,
    pub protocol: Option<Protocol>,
    /// The MCP tools that may be called. `None` allows all.
    pub tools: Option<Vec<Resource>>,
    /// Whether each call waits for an approver, or else the MCP tools whose calls do.
    pub needs_approval: bool,
    pub approve: Vec<Resource>,
    pub secret: Option<Secret>,
    pub prices: Prices,
    pub provider_tools: Option<ToolAllowance>,
}

impl Rule {
    /// Whether it does more than let a call through.
    pub fn has_terms(&self) -> bool {
        self.protocol.is_some() || self.cost.is_some() || self.rate.is_some() || self.needs_approval
    }

    pub fn may_ask(&self) -> bool {
        self.needs_approval || !self.approve.is_empty()
    }

    /// Whether it has a say on the model of a preset's rule, which would otherwise come before it.
    pub(super) fn speaks_for(&self, preset: &Rule) -> bool {
        let HostPattern::Name(name) = preset.to.host() else { return false };
        let origin =
            Origin { scheme: Scheme::Https, host: Host::Name(name.as_str().into()), port: 443 };
        (preset.to.touches(&origin) && self.chooses_model_calls(&origin))
            || (self.to.covers(&preset.to) && (self.api.is_some() || self.has_terms()))
    }

    /// Whether it says which calls to the models at `origin` may be made.
    pub(super) fn chooses_model_calls(&self, origin: &Origin) -> bool {
        let usual = ["/v1/chat/completions", "/v1/messages", "/v1beta/models/m:generateContent"];
        let paths =
            usual.iter().filter_map(|path| path.parse().ok()).chain(self.to.path_stem().cloned());
        let admits_one = |path: Path| {
            let is_metered = matches!(
                Endpoint::of(self.api, &Method::POST, &path, false),
                Endpoint::Metered { .. }
            );
            is_metered && self.to.matches(&Method::POST, &origin.at(path))
        };
        self.api.is_some() && paths.into_iter().any(admits_one)
    }

    /// A tool that `approve` names in full need not be in `tools` as well.
    pub fn allows_tool(&self, name: &str) -> bool {
        self.tools.as_ref().is_none_or(|tools| tools.iter().any(|pattern| pattern.matches(name)))
            || self.approve.iter().any(|pattern| pattern.0 == name)
    }

    pub(super) fn compile(list: &str, file: RuleFile) -> Result<Self, String> {
        let to = file.to.ok_or("it needs a `to`")?;
        let protocol = file.api.as_deref().and_then(|name| name.parse().ok());
        let api = match file.api.as_deref() {
            Some(_) if protocol.is_some() => None,

            Some(name) => {
                Some(name.parse().map_err(|why| format!("api: {why}, mcp, a2a, a2cn, oap"))?)
            }
            None => well_known_api(to.host()),
        };
        for (key, list) in [("tools", &file.tools), ("approve", &file.approve)] {
            if list.is_some() && protocol != Some(Protocol::Mcp) {
                return Err(format!("{key} needs api: mcp"));
            }
        }
        let needs_approval = file.approval == Some(Need::Required);
        let inspect = file.inspect.unwrap_or(true);
        let needs_sight = file.api.is_some() || file.secret.is_some() || file.cost_usd.is_some();
        if !inspect && (needs_sight || needs_approval || !to.is_whole_origin()) {
            return Err("inspect: false hides requests, so it rules out a method, a path, api, \
                        approval, secret and cost_usd"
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
            is_public_only: false,
            may_name_logins: true,
            api,
            protocol,
            tools: file.tools,
            needs_approval,
            approve: file.approve.unwrap_or_default(),
        })
    }
}

pub fn well_known_api(pattern: &HostPattern) -> Option<Api> {
    let host = match pattern {
        HostPattern::Name(name) | HostPattern::Suffix(name) => Host::Name(name.as_str().into()),
        HostPattern::Network(_) => return None,
    };
    Provider::at(&host).map(|provider| provider.api)
}
