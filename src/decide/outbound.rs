//! The agent's own calls: the standing scope, and every capability in force.

use std::sync::Arc;

use super::session::{check_act, check_effect, classify};
use super::{
    Budget, Call, Clearance, Code, Grant, Lane, ModelCall, Reach, Refusal, Source, Throttle,
    tightest_budgets,
};
use crate::atn::url::{Destination, HostPattern, Origin};
use crate::atn::{Effect, ExternalCalls, Region, SubInvocations};
use crate::policy::{Mode, Policy, Provider, Routes, Rule, Rules};
use crate::wire::model::{Api, Endpoint};

/// Everything that binds an outbound call at one moment.
#[derive(Clone, Copy)]
pub struct Scope<'a> {
    pub policy: &'a Policy,
    pub in_force: &'a [Arc<Grant>],
}

/// How to treat a CONNECT.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Tunnel {
    /// Open it up and judge each request.
    Inspect,
    /// An `inspect: false` rule: TLS to the name that was judged.
    Opaque,
    /// One of the agent's own parts: any TCP.
    Internal,
}

impl Tunnel {
    pub fn to(policy: &Policy, origin: &Origin) -> Self {
        let egress = &policy.egress;
        // A scheme is only known once the client has spoken, so either one counts here.
        let needs_sight = |rules: &Rules| {
            (rules.first(&origin.host, |rule| rule.to.reaches(&origin.host, origin.port))).is_some()
        };
        if policy.peers.origin_for(origin).is_some()
            || needs_sight(&egress.models)
            || needs_sight(&egress.deny)
        {
            Tunnel::Inspect
        } else if find(&egress.internal, &Call::tunnel(origin)).is_some() {
            Tunnel::Internal
        } else if egress
            .allow
            .first(&origin.host, |rule| rule.to.touches(origin))
            .is_some_and(|rule| !rule.inspect)
        {
            Tunnel::Opaque
        } else {
            Tunnel::Inspect
        }
    }
}

impl<'a> Scope<'a> {
    pub fn outbound(self, mut call: Call) -> Result<Clearance<'a>, Refusal> {
        let (policy, egress) = (self.policy, &self.policy.egress);
        let peer_origin = policy.peers.origin_for(&call.url.origin);
        if let Some(origin) = &peer_origin {
            call.url.origin = origin.clone();
        }
        let mut clearance = Clearance::new(policy, call, "", Reach::Unnamed);
        let denied = self.check_denied(&clearance.call);
        clearance.standing(denied)?;

        if peer_origin.is_some() {
            self.to_peer(&mut clearance)?;
        } else if let Some(rule) = find(&egress.models, &clearance.call) {
            self.to_model(&mut clearance, rule)?;
        } else if let Some(rule) = find(&egress.internal, &clearance.call) {
            clearance.rule = &rule.name;
            clearance.reach = Reach::Named;
        } else {
            self.to_external(&mut clearance)?;
        }

        if let Some(rate) = &egress.rate {
            let throttle = Throttle::new("egress.rate_limit".into(), rate, self.standing_source());
            clearance.throttles.push(throttle);
        }
        if clearance.fee.is_some() || matches!(clearance.lane, Lane::Model(_)) {
            clearance.budgets = self.budgets();
        }
        Ok(clearance)
    }

    fn to_peer(self, clearance: &mut Clearance<'a>) -> Result<(), Refusal> {
        let url = &clearance.call.url;
        let peer = self.policy.peers.at(&url.origin, &url.path).ok_or_else(|| {
            Code::DestinationNotListed.because(format!(
                "{} is reached only through a session, and no peer's base_url holds {}",
                url.origin, url.path
            ))
        })?;
        let forbids =
            |grant: &&Arc<Grant>| grant.capability.sub_invocations == SubInvocations::Forbidden;
        if let Some(grant) = self.in_force.iter().find(forbids) {
            let detail = format!("{} has sub_invocations: forbidden", grant.cite());
            return Err(Code::SubInvocationForbidden.because(detail));
        }
        clearance.rule = "peers";
        clearance.reach = Reach::Named;
        clearance.lane = Lane::Peer(peer);
        Ok(())
    }

    /// A call to a peer made under a capability must fit that capability too. Returns the id of
    /// the capability that the call needs.
    pub fn sub_invocation(self, routes: Option<&Routes>, call: &Call) -> Result<String, Refusal> {
        let routes = routes.ok_or_else(|| {
            Code::SubInvocationForbidden.because(
                "the peer publishes no routes, so the call cannot be shown to fit the scope in \
                 force; give the peer `routes` in the policy",
            )
        })?;
        let act = classify(routes, call)?;
        for grant in self.in_force {
            if grant.capability.id != act.capability {
                let detail =
                    format!("this call needs {}, outside {}", act.capability, grant.cite());
                return Err(Code::OutOfScope.because(detail));
            }
            check_act(&grant.capability, &act, &grant.cite())?;
        }
        Ok(act.capability)
    }

    fn to_model(self, clearance: &mut Clearance<'a>, rule: &'a Rule) -> Result<(), Refusal> {
        let Call { method, url } = &clearance.call;
        let endpoint = rule.api.map_or(Endpoint::Unknown, |api| api.endpoint(method, &url.path));
        if endpoint == Endpoint::Unknown {
            let names_it = |rule: &Rule| rule.to.names_path() && rule.to.matches(method, url);
            if let Some(named) = self.policy.egress.allow.first(&url.origin.host, names_it) {
                self.check_external(&clearance.call, Some(named), &mut clearance.waived)?;
                self.apply(clearance, named);
                clearance.secret = clearance.secret.or(rule.secret.as_ref());
                return Ok(());
            }
            let refusal = unknown_endpoint(&clearance.call);
            if self.in_force.is_empty() {
                clearance.reach = reach_of(&rule.to);
                return clearance.standing(Err(refusal));
            }
            return Err(refusal);
        }
        self.check_residency(rule.region.as_ref(), &rule.name)?;
        self.apply(clearance, rule);
        clearance.fee = clearance.fee.filter(|_| endpoint != Endpoint::Free);
        clearance.lane = ModelCall::lane(endpoint, rule.api, Some(rule), &clearance.call);
        Ok(())
    }

    fn to_external(self, clearance: &mut Clearance<'a>) -> Result<(), Refusal> {
        let call = &clearance.call;
        let rule = find(&self.policy.egress.allow, call);
        self.check_external(call, rule, &mut clearance.waived)?;

        // A model provider is metered however it is reached.
        let api = self.api_at(call, rule);
        match api.map(|api| api.endpoint(&call.method, &call.url.path)) {
            Some(Endpoint::Unknown) => {
                let vouched = rule.is_some_and(|rule| rule.cost.is_some() || rule.to.names_path());
                if !vouched {
                    let refusal = unknown_endpoint(call);
                    clearance.unbounded(&self.budgets(), |_| true, refusal)?;
                }
            }
            Some(endpoint) => clearance.lane = ModelCall::lane(endpoint, api, rule, call),
            None => {}
        }
        clearance.rule = "egress.external_calls";
        if let Some(rule) = rule {
            self.apply(clearance, rule);
        }
        Ok(())
    }

    /// The model API whose SDK is likely to read a refusal of this call.
    pub fn error_shape(self, call: &Call) -> Option<Api> {
        let api = self.api_at(call, None)?;
        match api.endpoint(&call.method, &call.url.path) {
            Endpoint::Metered { format, .. } => Some(format.api()),
            _ => Some(api),
        }
    }

    /// The model API that a call's host speaks, if it is known to speak one.
    fn api_at(self, call: &Call, rule: Option<&Rule>) -> Option<Api> {
        let (egress, origin) = (&self.policy.egress, &call.url.origin);
        let speaks = |rule: &Rule| rule.api.is_some() && rule.to.reaches(&origin.host, origin.port);
        let listed = |rules: &Rules| rules.first(&origin.host, speaks)?.api;
        (rule.and_then(|rule| rule.api))
            .or_else(|| listed(&egress.models))
            .or_else(|| listed(&egress.allow))
            .or_else(|| Provider::at(&origin.host).map(|provider| provider.api))
    }

    fn apply(self, clearance: &mut Clearance<'a>, rule: &'a Rule) {
        let call = &clearance.call;
        let names_host = |rule: &Rule| reach_of(&rule.to) == Reach::Named && admits(&rule.to, call);
        if names_host(rule)
            || self.policy.egress.allow.first(&call.url.origin.host, names_host).is_some()
        {
            clearance.reach = Reach::Named;
        }
        clearance.rule = &rule.name;
        clearance.api = rule.api;
        clearance.fee = rule.cost;
        clearance.secret = rule.secret.as_ref();
        if let Some(rate) = &rule.rate {
            let name = format!("the rate_limit of {}", rule.name);
            clearance.throttles.push(Throttle::new(name, rate, self.standing_source()));
        }
    }

    pub(super) fn check_denied(self, call: &Call) -> Result<(), Refusal> {
        let denies = |rule: &Rule| rule.to.matches_loosely(&call.method, &call.url);
        match self.policy.egress.deny.first(&call.url.origin.host, denies) {
            Some(rule) => {
                Err(Code::DestinationNotListed
                    .because(format!("{} denies {}", rule.name, call.url)))
            }
            None => Ok(()),
        }
    }

    pub(super) fn check_external(
        self,
        call: &Call,
        rule: Option<&Rule>,
        waived: &mut Option<Refusal>,
    ) -> Result<(), Refusal> {
        let place = format_args!("{} {}", call.method, call.url);
        let reach = External {
            place: &place,
            advice: &format_args!("add {} to it", call.url.origin.authority()),
            is_listed: rule.is_some(),
            call: Some(call),
            effect: rule.and_then(|rule| rule.effect).unwrap_or(Effect::of(&call.method)),
            region: rule.and_then(|rule| rule.region.as_ref()),
        };
        self.check_reach(&reach, waived)
    }

    pub(super) fn check_reach(
        self,
        to: &External,
        waived: &mut Option<Refusal>,
    ) -> Result<(), Refusal> {
        let External { place, advice, .. } = to;
        let standing = match self.policy.egress.external_calls {
            ExternalCalls::Forbidden => Err(Code::ExternalCallsForbidden.because(format!(
                "{place} is an external call, and egress.external_calls is forbidden"
            ))),
            ExternalCalls::ListedOnly if !to.is_listed => Err(Code::DestinationNotListed
                .because(format!("egress.allow does not list {place}; {advice}"))),
            _ => Ok(()),
        };
        waive(self.policy, waived, standing)?;

        for grant in self.in_force {
            let capability = &grant.capability;
            let own = capability.conditions.destinations.iter().flatten();
            let mut listed = own.chain(&grant.schema_destinations);
            match capability.external_calls {
                ExternalCalls::Forbidden => {
                    return Err(Code::ExternalCallsForbidden.because(format!(
                        "{place} is an external call, and {} has external_calls: forbidden",
                        grant.cite()
                    )));
                }
                ExternalCalls::ListedOnly
                    if !to.call.is_some_and(|call| listed.any(|own| admits(own, call))) =>
                {
                    let detail =
                        format!("the destinations of {} do not list {place}", grant.cite());
                    return Err(Code::DestinationNotListed.because(detail));
                }
                _ => check_effect(capability, to.effect, || grant.cite())?,
            }
        }
        self.check_residency(to.region, place)
    }

    fn check_residency(
        self,
        region: Option<&Region>,
        place: &dyn std::fmt::Display,
    ) -> Result<(), Refusal> {
        let Some((grant, allowed)) = self.barring(region) else {
            return Ok(());
        };
        let allowed: Vec<_> = allowed.iter().map(Region::to_string).collect();
        let found = region.map_or("has no `region`".into(), |region| format!("is in {region}"));
        Err(Code::DataResidency.because(format!(
            "{} keeps data in {}, and {place} {found}",
            grant.cite(),
            allowed.join(", ")
        )))
    }

    /// The first capability in force whose `data_residency` rules a region out.
    fn barring(self, region: Option<&Region>) -> Option<(&'a Grant, &'a [Region])> {
        self.in_force.iter().find_map(|grant| {
            let allowed = grant.capability.conditions.data_residency.as_deref()?;
            (!region.is_some_and(|region| allowed.contains(region))).then_some((&**grant, allowed))
        })
    }

    /// Whether the agent has models, but the capabilities in force put every one out of reach.
    pub fn bars_every_model(self) -> bool {
        let models = self.policy.egress.models.all();
        !models.is_empty() && models.iter().all(|rule| self.barring(rule.region.as_ref()).is_some())
    }

    /// The accounts of the capabilities in force.
    pub fn session_budgets(self) -> Vec<Arc<Budget>> {
        tightest_budgets(self.in_force.iter().flat_map(|grant| &grant.budgets))
    }

    fn budgets(self) -> Vec<Arc<Budget>> {
        let mut budgets = self.session_budgets();
        budgets.extend(self.policy.egress.budget.as_ref().map(|spend| {
            Arc::new(Budget {
                key: "egress".into(),
                name: "egress.budget".into(),
                limit: spend.into(),
                period: spend.period(),
                source: self.standing_source(),
            })
        }));
        budgets
    }

    fn standing_source(self) -> Source {
        match self.policy.mode {
            Mode::Enforce => Source::Standing,
            Mode::Observe => Source::Observed,
        }
    }
}

/// An external call, made by the agent or by its model's provider.
pub(super) struct External<'a> {
    pub place: &'a dyn std::fmt::Display,
    /// How to get it listed.
    pub advice: &'a dyn std::fmt::Display,
    /// Whether the standing scope lists it.
    pub is_listed: bool,
    /// `None` if it may go anywhere.
    pub call: Option<&'a Call>,
    pub effect: Effect,
    pub region: Option<&'a Region>,
}

impl Clearance<'_> {
    pub(super) fn standing(&mut self, verdict: Result<(), Refusal>) -> Result<(), Refusal> {
        waive(self.policy, &mut self.waived, verdict)
    }

    /// Refuses a call whose spend has no bound, if it could pass one of the `budgets` that `binds`.
    pub(super) fn unbounded(
        &mut self,
        budgets: &[Arc<Budget>],
        binds: impl Fn(&Budget) -> bool,
        mut refusal: Refusal,
    ) -> Result<(), Refusal> {
        // The standing budget comes last, so it is found only when no session's applies.
        let Some(budget) = budgets.iter().find(|budget| binds(budget)) else {
            return Ok(());
        };
        refusal.detail = format!("{} applies, and {}", budget.name, refusal.detail);
        match budget.source {
            Source::Session => Err(refusal),
            _ => self.standing(Err(refusal)),
        }
    }
}

/// Under `mode: observe`, a refusal of the standing scope is only noted. A session's never is:
/// the gate has signed for those.
fn waive(
    policy: &Policy,
    waived: &mut Option<Refusal>,
    verdict: Result<(), Refusal>,
) -> Result<(), Refusal> {
    match (verdict, policy.mode) {
        (Err(refusal), Mode::Observe) => {
            waived.get_or_insert(refusal);
            Ok(())
        }
        (verdict, _) => verdict,
    }
}

fn admits(pattern: &Destination, call: &Call) -> bool {
    if call.is_tunnel() {
        pattern.spans(&call.url.origin)
    } else {
        pattern.matches(&call.method, &call.url)
    }
}

pub(super) fn find<'r>(rules: &'r Rules, call: &Call) -> Option<&'r Rule> {
    rules.first(&call.url.origin.host, |rule| admits(&rule.to, call))
}

fn reach_of(pattern: &Destination) -> Reach {
    match pattern.host() {
        HostPattern::Suffix(_) => Reach::Unnamed,
        _ => Reach::Named,
    }
}

fn unknown_endpoint(call: &Call) -> Refusal {
    Code::Unmeterable.because(format!(
        "{} {} is not an endpoint that the gate can meter; to let it through, name its path in \
         egress.allow",
        call.method, call.url
    ))
}
