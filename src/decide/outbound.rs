//! The agent's own calls: the standing scope, and every capability in force.

use std::sync::Arc;

use super::session::{check_act, classify};
use super::{
    Budget, Call, Clearance, Code, Grant, Kind, Lane, Reach, Refusal, Remedy, Source, Throttle,
    tightest_budgets,
};
use crate::atn::url::{Destination, HostPattern, Origin};
use crate::atn::{Effect, SubInvocations};
use crate::policy::{Act, Mode, Policy, Routes, Rule, Rules};
use crate::wire::Protocol;
use crate::wire::model::Provider;
use crate::wire::rpc::Intent;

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
    /// What would let through a tunnel that speaks neither TLS nor HTTP. Where a rule has to see
    /// the host's requests, nothing would.
    pub fn remedy_for_raw(policy: &Policy, origin: &Origin) -> Option<Remedy> {
        let (egress, host) = (&policy.egress, &origin.host);
        let reaches = |rule: &Rule| rule.to.reaches(host, origin.port);
        let has_terms = |rule: &Rule| {
            reaches(rule) && (rule.has_terms() || rule.api.is_some() || rule.secret.is_some())
        };
        let must_be_seen = Provider::at(host).is_some()
            || policy.peers.origin_for(origin).is_some()
            || egress.allow.first(host, has_terms).is_some()
            || [&egress.models, &egress.deny]
                .iter()
                .any(|rules| rules.first(host, reaches).is_some());
        (!must_be_seen).then(|| Remedy::Internal { pattern: format!("{host}:{}", origin.port) })
    }

    pub fn to(policy: &Policy, origin: &Origin) -> Self {
        let egress = &policy.egress;
        // A scheme is only known once the client has spoken, so either one counts here.
        let needs_sight = |rules: &Rules| {
            (rules.first(&origin.host, |rule| rule.to.reaches(&origin.host, origin.port))).is_some()
        };
        if policy.peers.origin_for(origin).is_some()
            || needs_sight(&egress.models)
            || needs_sight(&egress.deny)
            || (egress.has_approvals
                && Scope { policy, in_force: &[] }.check_needs_no_approval(origin).is_err())
        {
            Tunnel::Inspect
        } else if find(&egress.internal, &Call::tunnel(origin)).is_some() {
            // Calling a provider one's own part does not take it off the meter.
            if Provider::at(&origin.host).is_some() { Tunnel::Inspect } else { Tunnel::Internal }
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
            (call.url.origin, call.short_name) = (origin.clone(), None);
        }
        if call.has_odd_path && self.reads_paths_at(&call.url.origin) {
            return Err(Code::Malformed
                .because("a rule looks at this path, and servers read it in different ways"));
        }
        let mut clearance = Clearance::new(policy, call, Kind::External, "", Reach::Unnamed);
        let denied = self.check_denied(&clearance.call);
        clearance.standing(denied)?;

        if peer_origin.is_some() {
            self.to_peer(&mut clearance)?;
        } else if let Some(rule) = find(&egress.models, &clearance.call) {
            self.to_model(&mut clearance, rule)?;
        } else if let Some(rule) = find(&egress.internal, &clearance.call) {
            (clearance.kind, clearance.rule) = (Kind::Internal, &rule.name);
            clearance.reach = Reach::Named;
            self.meter_however_reached(&mut clearance, None)?;
        } else if let Some(rule) = self.login_rule(&clearance.call) {
            self.to_login(&mut clearance, rule)?;
        } else {
            self.to_external(&mut clearance)?;
        }

        if clearance.call.is_tunnel() && egress.has_approvals {
            self.check_needs_no_approval(&clearance.call.url.origin)?;
        }
        for (name, rate) in &egress.rates {
            clearance.throttles.push(Throttle::new((*name).into(), rate, self.standing_source()));
        }
        if clearance.fee.is_some() || matches!(clearance.lane, Lane::Model(_)) {
            clearance.budgets = self.budgets();
        }
        self.check_overrides(&mut clearance)?;
        Ok(clearance)
    }

    /// Whether the owner expects this call to be refused. That never holds for one that the rules
    /// let through, and that a budget or its body then stops.
    pub fn is_quiet(self, call: &Call) -> bool {
        find(&self.policy.egress.quiet, call).is_some() && self.outbound(call.clone()).is_err()
    }

    fn to_peer(self, clearance: &mut Clearance<'a>) -> Result<(), Refusal> {
        let url = &clearance.call.url;
        let peer = self.policy.peers.at(&url.origin, &url.path).ok_or_else(|| {
            Code::DestinationNotListed.because(format!(
                "{} is reached only through a session, and no peer's base_url holds {}",
                url.origin, url.path
            ))
        })?;
        self.check_may_invoke()?;
        (clearance.kind, clearance.rule) = (Kind::Peer, "peers");
        clearance.reach = Reach::Named;
        clearance.lane = Lane::Peer(peer);
        Ok(())
    }

    pub(super) fn check_may_invoke(self) -> Result<(), Refusal> {
        match self
            .in_force
            .iter()
            .find(|grant| grant.capability.sub_invocations == SubInvocations::Forbidden)
        {
            Some(grant) => Err(Code::SubInvocationForbidden
                .because(format!("{} has sub_invocations: forbidden", grant.cite()))),
            None => Ok(()),
        }
    }

    /// A call to a peer made under a capability must fit that capability too.
    pub fn sub_invocation(self, routes: Option<&Routes>, call: &Call) -> Result<Vec<Act>, Refusal> {
        let routes = routes.ok_or_else(|| {
            Code::SubInvocationForbidden.because(
                "the peer publishes no routes, so the call cannot be shown to fit the scope in \
                 force; give the peer `routes` in the policy",
            )
        })?;
        let acts = classify(routes, call)?;
        acts.iter().try_for_each(|act| self.check_fits_parents(act))?;
        Ok(acts)
    }

    pub(super) fn check_fits_parents(self, act: &Act) -> Result<(), Refusal> {
        self.in_force.iter().try_for_each(|grant| {
            if grant.capability.id != act.capability {
                let detail =
                    format!("this call needs {}, outside {}", act.capability, grant.cite());
                return Err(Code::OutOfScope.because(detail));
            }
            check_act(&grant.capability, act, &grant.cite())
        })
    }

    /// The rule that names a call's protocol, so that its body must be read first. A peer's routes
    /// do that for it, but cannot hide a negotiation.
    pub fn rpc_rule(self, call: &Call) -> Option<&'a Rule> {
        let is_peer = self.policy.peers.origin_for(&call.url.origin).is_some();
        self.allow_rule(call)
            .filter(|_| self.login_rule(call).is_none())
            .filter(|rule| rule.protocol.is_some_and(|protocol| !is_peer || protocol.is_commerce()))
    }

    fn check_rpc(
        self,
        call: &Call,
        rule: &Rule,
        waived: &mut Option<Refusal>,
    ) -> Result<(), Refusal> {
        let unread =
            || Code::OutOfScope.because(format!("{} needs to see each request", rule.name));
        let rpc = call.rpc.as_ref().ok_or_else(unread)?;
        if rpc.protocol == Protocol::A2a {
            self.check_may_invoke()?;
            if let Some(grant) = self
                .in_force
                .iter()
                .find(|grant| grant.capability.sub_invocations != SubInvocations::SameScope)
            {
                let detail = format!(
                    "{} needs a handshake, and {} is no ATN peer",
                    grant.cite(),
                    call.url.origin
                );
                return Err(Code::SubInvocationForbidden.because(detail));
            }
        }
        // Without a body, only its path shows that a request is MCP and not the host's other API.
        let path = call.url.path.as_str();
        let is_usual = path == "/"
            || ["/mcp", "/sse"].iter().any(|end| path.trim_end_matches('/').ends_with(end))
            || (call.method == "GET" && path.starts_with("/.well-known/"));
        if rpc.protocol == Protocol::Mcp
            && call.method != "POST"
            && !is_usual
            && !rule.to.names_path()
        {
            let detail = format!(
                "{} is for MCP; if {path} is its endpoint, name that path in `to`",
                rule.name
            );
            waive(self.policy, waived, Err(Code::OutOfScope.because(detail)))?;
        }
        // A list that holds only by another spelling of its path does not void the one for this.
        let exact = find(&self.policy.egress.allow, call).filter(|_| !admits(&rule.to, call));
        for intent in &rpc.intents {
            let refused = match (Act::of(intent, None), intent) {
                (Err(why), _) => why,
                (_, Intent::CallTool(name)) if !rule.allows_tool(name) => {
                    format!("the tools of {} do not list {name:?}", rule.name)
                }
                (_, Intent::CallTool(name))
                    if exact.is_some_and(|rule| !rule.allows_tool(name)) =>
                {
                    format!("the tools of the rule for {} do not list {name:?}", call.url.path)
                }
                (Ok(Some(act)), _) if rpc.protocol == Protocol::A2a => {
                    self.check_fits_parents(&Act { effect: Effect::None, ..act })?;
                    continue;
                }
                _ => continue,
            };
            waive(self.policy, waived, Err(Code::OutOfScope.because(refused)))?;
        }
        Ok(())
    }

    pub(super) fn to_external(self, clearance: &mut Clearance<'a>) -> Result<(), Refusal> {
        let call = &clearance.call;
        let rule = self.allow_rule(call);
        if let Some(rule) = rule.filter(|rule| rule.protocol.is_some()) {
            self.check_rpc(call, rule, &mut clearance.waived)?;
        }
        clearance.effect = Some(self.check_external(call, rule, &mut clearance.waived)?);
        clearance.rule = "egress.external_calls";
        if let Some(rule) = rule {
            self.apply(clearance, rule);
            if rule.protocol.is_some() {
                self.add_terms_of_wider_rule(clearance, rule);
            }
            // Another spelling of a path costs no less than the path.
            let call = &clearance.call;
            let respelled =
                self.terms_for(call).filter(|terms| !terms.to.matches(&call.method, &call.url));
            clearance.fee = clearance.fee.max(respelled.and_then(|terms| terms.cost));
        }
        self.meter_however_reached(clearance, rule)
    }

    pub(super) fn apply(self, clearance: &mut Clearance<'a>, rule: &'a Rule) {
        let call = &clearance.call;
        let names_host = |rule: &Rule| {
            !rule.is_public_only && reach_of(&rule.to) == Reach::Named && admits(&rule.to, call)
        };
        if names_host(rule)
            || self.policy.egress.allow.first(&call.url.origin.host, names_host).is_some()
        {
            clearance.reach = Reach::Named;
        }
        clearance.rule = &rule.name;
        clearance.api = rule.api;
        clearance.region = rule.region.as_ref();
        clearance.secret = rule.secret.as_ref();
        self.apply_price_and_rate(clearance, rule);
    }

    pub(super) fn apply_price_and_rate(self, clearance: &mut Clearance<'a>, rule: &'a Rule) {
        clearance.fee = rule.cost.or(clearance.fee);
        clearance.throttles.extend(self.rate_of(rule));
    }

    pub(super) fn rate_of(self, rule: &Rule) -> Option<Arc<Throttle>> {
        let rate = rule.rate.as_ref()?;
        Some(Throttle::new(
            format!("the rate_limit of {}", rule.name),
            rate,
            self.standing_source(),
        ))
    }

    /// The accounts of the capabilities in force.
    pub fn session_budgets(self) -> Vec<Arc<Budget>> {
        tightest_budgets(self.in_force.iter().flat_map(|grant| &grant.budgets))
    }

    pub fn budgets(self) -> Vec<Arc<Budget>> {
        let mut budgets = self.session_budgets();
        budgets.extend(self.policy.egress.budgets.iter().map(|budget| {
            Arc::new(Budget {
                key: budget.account.clone(),
                name: budget.name.into(),
                limit: (&budget.spend).into(),
                period: budget.spend.period(),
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
        let Some(budget) =
            budgets.iter().find(|budget| budget.source != Source::Overdrawn && binds(budget))
        else {
            return Ok(());
        };
        refusal.detail = format!("{} applies, and {}", budget.name, refusal.detail);
        match budget.source {
            Source::Session => {
                Err(Refusal { imposed_by: Some(budget.key.as_str().into()), ..refusal })
            }
            _ => self.standing(Err(refusal)),
        }
    }
}

/// Under `mode: observe`, a refusal of the standing scope is only noted. A session's never is:
/// the gate has signed for those.
pub(super) fn waive(
    policy: &Policy,
    waived: &mut Option<Refusal>,
    verdict: Result<(), Refusal>,
) -> Result<(), Refusal> {
    match (verdict, policy.mode) {
        (Err(refusal), Mode::Observe) => {
            *waived = Some(match waived.take() {
                Some(earlier) => earlier.and(refusal),
                None => refusal,
            });
            Ok(())
        }
        (verdict, _) => verdict,
    }
}

pub(super) fn admits(pattern: &Destination, call: &Call) -> bool {
    if call.is_tunnel() {
        pattern.spans(&call.url.origin)
    } else {
        pattern.matches(&call.method, &call.url)
    }
}

pub(super) fn find<'r>(rules: &'r Rules, call: &Call) -> Option<&'r Rule> {
    rules.first(&call.url.origin.host, |rule| admits(&rule.to, call))
}

pub(super) fn reach_of(pattern: &Destination) -> Reach {
    match pattern.host() {
        HostPattern::Suffix(_) => Reach::Unnamed,
        _ => Reach::Named,
    }
}
