//! The standing scope: the rules that bind every outbound call.

use std::path::PathBuf;

use http::{HeaderName, Method};
use indexmap::IndexMap;
use schemars::JsonSchema;
use serde::Deserialize;

use super::syntax::{Entry, or_empty};
use super::{HeldKey, PriceFile, Prices, Rules, SecretSource, Spend, each};
use crate::atn::url::{Destination, Host, HostPattern, Origin, Path, Scheme, ServiceNames};
use crate::atn::{Count, Effect, ExternalCalls, Need, Rate, Region, Resource, Usd, stated};
use crate::wire::Protocol;
use crate::wire::model::{Api, Endpoint, Provider};

#[derive(Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct EgressFile {
    external_calls: Option<ExternalCalls>,
    #[serde(deserialize_with = "or_empty")]
    #[schemars(with = "Option<Vec<Entry<RuleFile>>>")]
    allow: Vec<Entry<RuleFile>>,
    #[serde(deserialize_with = "or_empty")]
    #[schemars(with = "Option<Vec<Destination>>")]
    deny: Vec<Destination>,
    #[serde(deserialize_with = "or_empty")]
    #[schemars(with = "Option<Vec<Destination>>")]
    internal: Vec<Destination>,
    #[serde(deserialize_with = "or_empty")]
    #[schemars(with = "Option<Vec<Entry<RuleFile>>>")]
    models: Vec<Entry<RuleFile>>,
    #[serde(deserialize_with = "stated")]
    rate_limit: Option<Rate>,
    #[serde(deserialize_with = "stated")]
    budget: Option<Spend>,
    unpriced: Option<Unpriced>,
    provider_tools: Option<ToolAllowance>,
    #[serde(deserialize_with = "or_empty")]
    #[schemars(with = "Option<Vec<Destination>>")]
    quiet: Vec<Destination>,
    #[serde(skip)]
    preset_models: Vec<Entry<RuleFile>>,
    /// How many of `allow`, at its end, are from presets.
    #[serde(skip)]
    preset_allows: usize,
}

impl EgressFile {
    pub fn has_budget(&self) -> bool {
        self.budget.is_some()
    }

    /// Adds a preset's rules after these. Of two settings the first holds, but no limit is dropped.
    pub fn absorb(&mut self, preset: Self) -> Result<(), String> {
        if (self.budget.is_some() && preset.budget.is_some())
            || (self.rate_limit.is_some() && preset.rate_limit.is_some())
        {
            return Err(
                "egress.budget and egress.rate_limit can each be set in one place only".into()
            );
        }
        self.preset_allows += preset.allow.len();
        self.allow.extend(preset.allow);
        self.deny.extend(preset.deny);
        self.internal.extend(preset.internal);
        self.preset_models.extend(preset.models);
        self.quiet.extend(preset.quiet);
        self.budget = self.budget.take().or(preset.budget);
        self.rate_limit = self.rate_limit.take().or(preset.rate_limit);
        self.external_calls = self.external_calls.or(preset.external_calls);
        self.unpriced = self.unpriced.or(preset.unpriced);
        self.provider_tools = self.provider_tools.or(preset.provider_tools);
        Ok(())
    }
}

vocabulary! {
    /// What a cost budget does with a model that has no price.
    Unpriced {
        Refuse = "refuse",
        Assume = "assume",
    }
}

#[derive(Default, Deserialize, JsonSchema)]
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
    #[serde(deserialize_with = "stated")]
    tools: Option<Vec<Resource>>,
    #[serde(deserialize_with = "stated")]
    approval: Option<Need>,
    #[serde(deserialize_with = "stated")]
    approve: Option<Vec<Resource>>,
    secret: Option<SecretFile>,
    prices: IndexMap<String, PriceFile>,
    provider_tools: Option<ToolAllowance>,
}

impl From<Destination> for RuleFile {
    fn from(to: Destination) -> Self {
        Self { to: Some(to), ..Self::default() }
    }
}

#[derive(Default, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct SecretFile {
    header: Option<String>,
    prefix: Option<String>,
    env: Option<String>,
    file: Option<PathBuf>,
    #[serde(default)]
    plain_http: bool,
}

/// A credential that the gate adds in place of the agent's.
pub struct Secret {
    pub header: HeaderName,
    pub prefix: String,
    pub source: SecretSource,
    /// Whether it may go unencrypted to a private address.
    pub allows_plain_http: bool,
}

/// What the operator expects the tools that a provider runs to add to one call.
#[derive(Clone, Copy, PartialEq, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct ToolAllowance {
    /// Reserved as input, on top of the request's own.
    pub tokens: Count,
    /// Charged in full, since replies do not state all of the tools' fees.
    pub cost_usd: Usd,
    /// Whether it covers web search and no other tool.
    #[serde(default)]
    pub search_only: bool,
}

impl ToolAllowance {
    pub fn covers(self, tool: &str) -> bool {
        let name = tool.replace('_', "");
        !self.search_only
            || ["websearch", "googlesearch"].iter().any(|search| name.starts_with(search))
    }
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

/// A budget of the standing scope.
pub struct Allowance {
    pub account: String,
    pub name: &'static str,
    pub spend: Spend,
}

/// What says which providers are the agent's models.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Chooser {
    Policy,
    Preset,
    Environment,
}

pub struct Egress {
    pub external_calls: ExternalCalls,
    pub allow: Rules,
    pub deny: Rules,
    pub internal: Rules,
    pub models: Rules,
    /// Calls whose refusal is expected, and not worth the owner's attention.
    pub quiet: Rules,
    /// Each with the name that refusals cite.
    pub rates: Vec<(&'static str, Rate)>,
    pub budgets: Vec<Allowance>,
    pub unpriced: Unpriced,
    /// These two bind the models whose rule has none of its own.
    pub prices: Prices,
    pub provider_tools: Option<ToolAllowance>,
    pub held_keys: Vec<HeldKey>,
    /// Whether the agent has been given placeholders for its keys.
    pub has_placeholders: bool,
    pub chooses_models: Chooser,
    pub has_approvals: bool,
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
        let mut models = rules("egress.models", full(file.models))?;
        let chooses_models = match (models.all().is_empty(), file.preset_models.is_empty()) {
            (false, _) => Chooser::Policy,
            (true, false) => Chooser::Preset,
            (true, true) => Chooser::Environment,
        };
        let mut of_presets = each("a preset's egress.models", full(file.preset_models), |file| {
            Rule::compile("egress.models", file)
        })?;
        let own_allows = &allow.all()[..allow.all().len() - file.preset_allows];
        of_presets
            .retain(|rule| !models.all().iter().chain(own_allows).any(|own| own.speaks_for(rule)));
        of_presets.into_iter().for_each(|rule| models.push(rule));
        let egress = Self {
            chooses_models,
            has_approvals: allow.all().iter().chain(models.all()).any(Rule::may_ask),
            lists_models: !models.all().is_empty()
                || allow.all().iter().any(|rule| rule.api.is_some()),
            external_calls,
            unpriced: file.unpriced.unwrap_or(Unpriced::Refuse),
            prices: Prices::default(),
            provider_tools: file.provider_tools,
            held_keys: Vec::new(),
            has_placeholders: false,
            allow,
            deny: rules(
                "egress.deny",
                bare(file.deny.into_iter().map(Destination::on_any_port).collect()),
            )?,
            internal: rules("egress.internal", bare(file.internal))?,
            models,
            quiet: rules("egress.quiet", bare(file.quiet))?,
            rates: file.rate_limit.map(|rate| ("egress.rate_limit", rate)).into_iter().collect(),
            budgets: file
                .budget
                .map(|spend| Allowance { account: "egress".into(), name: "egress.budget", spend })
                .into_iter()
                .collect(),
        };
        each("egress.models", egress.models.all(), |rule| {
            match (rule.api, rule.inspect, rule.effect) {
                (None, ..) => Err("this is no well-known provider, so it needs an api".into()),
                (_, true, None) => Ok(()),
                _ => Err("inspect and effect do not apply to a model".into()),
            }
        })?;
        warnings.extend(egress.allow.all().iter().filter_map(|rule| egress.way_around(rule)));
        Ok(egress)
    }

    /// Has each rule for a Service's short name bind its full name too.
    pub(super) fn expand(&mut self, services: &ServiceNames) {
        let Self { allow, deny, internal, models, quiet, .. } = self;
        let all = [&*allow, internal, models].into_iter().flat_map(|list| list.all());
        let written: Vec<_> = all.map(|rule| rule.to.host().clone()).collect();
        // A call is judged by any full name that a rule has, likely or not.
        let meanings = |name: &str| {
            let likely = services.likely_names(name);
            let is_meant = |full: &String| {
                likely.contains(full) || written.contains(&HostPattern::Name(full.clone()))
            };
            services.full_names(name).into_iter().filter(is_meant).collect()
        };
        for list in [allow, internal, models, quiet] {
            list.edit(|rules| rules.iter_mut().for_each(|rule| rule.to.expand(meanings)));
        }
        deny.edit(|rules| {
            rules.iter_mut().for_each(|rule| rule.to.expand(|name| services.full_names(name)))
        });
    }

    /// A server may offer its tools at paths that the gate cannot guess.
    fn way_around(&self, rule: &Rule) -> Option<String> {
        let is_wider = |other: &&Rule| {
            !std::ptr::eq(*other, rule)
                && other.tools.is_none()
                && other.to.covers_posts_to(&rule.to)
        };
        rule.tools.as_ref()?;
        let mut others =
            self.allow.all().iter().filter(|_| rule.to.names_path()).chain(self.internal.all());
        let is_free = self.external_calls == ExternalCalls::Free && rule.to.names_path();
        let wider = (others.find(is_wider).map(|other| other.name.as_str()))
            .or(is_free.then_some("external_calls: free"))?;
        Some(format!(
            "{wider} is wider than {}, and reaches the same host: any tools that it serves at \
             another path are not held to `tools`",
            rule.name
        ))
    }

    /// Whether any model is listed, or a well-known one can be reached without being listed.
    pub fn may_call_models(&self) -> bool {
        self.lists_models || self.external_calls == ExternalCalls::Free
    }

    /// Where each model that may be called is. `None` is a model with no `region`.
    pub fn model_regions(&self) -> impl Iterator<Item = Option<&Region>> {
        let rules = self.models.all().iter().chain(self.allow.all());
        let listed = rules.filter(|rule| rule.api.is_some()).map(|rule| rule.region.as_ref());
        listed.chain((!self.lists_models && self.may_call_models()).then_some(None))
    }

    /// Adds a rule after the policy's own.
    pub fn allow_too(&mut self, to: Destination) -> Result<(), String> {
        let rule = Rule::compile("--allow", to.into())?;
        self.lists_models |= rule.api.is_some();
        self.allow.push(rule);
        Ok(())
    }

    /// The same for a name that the agent chose, and that could lead to any address.
    pub fn allow_if_public(&mut self, to: Destination) -> Result<(), String> {
        let rule = Rule { is_public_only: true, ..Rule::compile("--allow", to.into())? };
        self.lists_models |= rule.api.is_some();
        self.allow.push(rule);
        Ok(())
    }

    pub fn count_as_internal(&mut self, to: Destination) -> Result<(), String> {
        self.internal.push(Rule::compile("--internal", to.into())?);
        Ok(())
    }

    /// Makes a provider one of the agent's models, unless a rule has already said which of its
    /// models' calls may be made. A rule for another of its paths only adds to it.
    pub fn add_provider(&mut self, origin: &Origin, api: Api) -> Result<(), String> {
        let mut rules = self.models.all().iter().chain(self.allow.all());
        if !rules.any(|rule| rule.chooses_model_calls(origin)) {
            let to = origin.to_string().parse::<Destination>()?;
            let file = RuleFile { api: Some(api.to_string()), ..to.into() };
            self.models.push(Rule::compile("the provider", file)?);
            self.lists_models = true;
        }
        Ok(())
    }

    /// The loopback ports that rules name. A confined agent means the host's by them.
    pub fn loopback_ports(&self) -> Vec<u16> {
        let rules = [&self.models, &self.allow, &self.internal].into_iter().flat_map(Rules::all);
        let mut ports: Vec<_> = rules.flat_map(|rule| rule.to.loopback_ports()).collect();
        ports.sort_unstable();
        ports.dedup();
        ports
    }

    pub fn secrets(&self) -> impl Iterator<Item = &Secret> {
        let rules = self.allow.all().iter().chain(self.models.all());
        rules
            .filter_map(|rule| rule.secret.as_ref())
            .chain(self.held_keys.iter().map(|key| &key.secret))
    }
}

fn rules(list: &str, files: Vec<RuleFile>) -> Result<Rules, String> {
    each(list, files, |file| Rule::compile(list, file)).map(Rules::new)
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
    fn speaks_for(&self, preset: &Rule) -> bool {
        let HostPattern::Name(name) = preset.to.host() else { return false };
        let origin = Origin { scheme: Scheme::Https, host: Host::Name(name.clone()), port: 443 };
        (preset.to.touches(&origin) && self.chooses_model_calls(&origin))
            || (self.to.covers(&preset.to) && (self.api.is_some() || self.has_terms()))
    }

    /// Whether it says which calls to the models at `origin` may be made.
    fn chooses_model_calls(&self, origin: &Origin) -> bool {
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

    fn compile(list: &str, file: RuleFile) -> Result<Self, String> {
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

pub(super) fn well_known_api(pattern: &HostPattern) -> Option<Api> {
    let host = match pattern {
        HostPattern::Name(name) | HostPattern::Suffix(name) => Host::Name(name.clone()),
        HostPattern::Network(_) => return None,
    };
    Provider::at(&host).map(|provider| provider.api)
}

impl Secret {
    /// The key in an environment variable, as `api` usually takes it.
    pub fn for_api(api: Api, variable: &str) -> Self {
        let (header, prefix) = api.credential();
        Self {
            header: HeaderName::from_static(header),
            prefix: prefix.into(),
            source: SecretSource::Env(variable.into()),
            allows_plain_http: false,
        }
    }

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
            allows_plain_http: file.plain_http,
            source: match (file.env, file.file) {
                (Some(name), None) => SecretSource::Env(name),
                (None, Some(path)) => SecretSource::File(path),
                _ => return Err("it needs either env or file".into()),
            },
        })
    }
}
