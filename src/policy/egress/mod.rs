//! The standing scope: the rules that bind every outbound call.

mod file;
mod rule;
mod secret;

use self::file::RuleFile;
pub use self::file::{EgressFile, ToolAllowance, Unpriced};
pub use self::rule::{Rule, well_known_api};
pub use self::secret::Secret;
use super::syntax::Entry;
use super::{HeldKey, Prices, Rules, Spend, each};
use crate::atn::url::{Destination, HostPattern, Origin, ServiceNames};
use crate::atn::{ExternalCalls, Rate, Region};
use crate::wire::model::Api;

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
        of_presets.retain(|rule| {
            !models.all().iter().chain(own_allows).any(|written| written.speaks_for(rule))
        });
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
