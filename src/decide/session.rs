//! Requests inside a session. The caller's gate and the callee's judge them alike.

use std::sync::{Arc, LazyLock};

use super::{Call, Clearance, Code, Grant, Kind, Reach, Refusal, Source, Throttle};
use crate::atn::{Capability, Effect, Rate, Time, Transport};
use crate::policy::{Act, Policy, Routes};
use crate::wire::rpc::Intent;

/// How a request fits a session. Protocol housekeeping has no acts.
pub struct Fit {
    pub acts: Vec<Act>,
    /// For each act, the position of its capability in the session.
    pub positions: Vec<usize>,
}

impl Fit {
    /// The positions of the capabilities that it uses, each once.
    pub fn capabilities(&self) -> Vec<usize> {
        let mut positions = self.positions.clone();
        positions.sort_unstable();
        positions.dedup();
        positions
    }
}

/// Judges a peer's request to our agent. `call` is addressed to the agent's own server.
pub fn inbound<'a>(
    policy: &'a Policy,
    grants: &[Arc<Grant>],
    call: Call,
    transport: Transport,
    now: Time,
) -> Result<(Clearance<'a>, Fit), Refusal> {
    let fit = fit(grants.iter().map(|grant| &grant.capability), Some(&policy.routes), &call, now)?;
    let mut clearance = Clearance::new(policy, call, Kind::Agent, "routes", Reach::Named);
    // Each member of a batch counts against the rate.
    for &at in &fit.positions {
        check_transport(&grants[at].capability, Some(transport))?;
        clearance.throttles.extend_from_slice(&grants[at].throttles);
    }
    Ok((clearance, fit))
}

impl<'a> Clearance<'a> {
    /// Gives a rate to a message that would write to the store, and that has none.
    pub fn limit_records(&mut self, caller: &str) {
        static RATE: LazyLock<Rate> = LazyLock::new(|| "6000/min".parse().expect("a valid rate"));
        if self.throttles.is_empty()
            && self.call.rpc.as_ref().is_some_and(|rpc| rpc.leaves_records())
        {
            let name =
                format!("the rate of tasks, MCP sessions and negotiation messages from {caller}");
            self.throttles.push(Throttle::new(name, &RATE, Source::Standing));
        }
    }

    /// Clears a request to one of the agent's `public` routes.
    pub fn public(policy: &'a Policy, call: &Call) -> Option<Self> {
        let (public, path) = (&policy.agent.public, &call.url.path);
        let is_public = |method| public.iter().any(|pattern| pattern.matches(method, path));
        let hides_negotiation =
            call.overrides.iter().any(|method| policy.routes.negotiation(method, path).is_some());
        (call.methods().all(is_public) && !hides_negotiation)
            .then(|| Self::new(policy, call.clone(), Kind::Agent, "agent.public", Reach::Named))
    }
}

/// Finds, for all that a request does, the capability of a session that allows it.
///
/// A peer need not publish routes. Without any, only the method's effect can be judged here.
pub fn fit<'c>(
    capabilities: impl Iterator<Item = &'c Capability> + Clone,
    routes: Option<&Routes>,
    call: &Call,
    now: Time,
) -> Result<Fit, Refusal> {
    let acts = match routes {
        Some(routes) => classify(routes, call)?,
        None => {
            let effect = call.methods().map(Effect::of).max().unwrap_or(Effect::Mutating);
            let capability = capabilities
                .clone()
                .find(|capability| effect <= capability.effects)
                .ok_or_else(|| {
                Code::EffectExceeded.because(format!("no capability of the session is {effect}"))
            })?;
            vec![Act { capability: capability.id.clone(), action: None, resource: None, effect }]
        }
    };
    let position = |act: &Act| {
        let found = capabilities
            .clone()
            .enumerate()
            .find(|(_, capability)| capability.id == act.capability);
        let (at, capability) = found.ok_or_else(|| {
            Code::OutOfScope.because(format!(
                "this request needs {}, which the session does not include",
                act.capability
            ))
        })?;
        check_act(capability, act, &act.capability)?;
        check_window(capability, now)?;
        Ok(at)
    };
    Ok(Fit { positions: acts.iter().map(position).collect::<Result<_, Refusal>>()?, acts })
}

/// Whether a session allows one of the tools of the MCP server that `call` goes to.
pub fn allows_tool(capabilities: &[Capability], routes: &Routes, call: &Call, tool: &str) -> bool {
    let intent = [Intent::CallTool(tool.to_owned())];
    let acts = routes.classify(&http::Method::POST, &call.url.path, Some(&intent));
    let is_allowed = |act: &Act| {
        capabilities.iter().any(|capability| {
            capability.id == act.capability && check_act(capability, act, "").is_ok()
        })
    };
    acts.is_ok_and(|acts| acts.iter().all(is_allowed))
}

pub(super) fn classify(routes: &Routes, call: &Call) -> Result<Vec<Act>, Refusal> {
    let intents = call.rpc.as_ref().map(|rpc| &rpc.intents[..]);
    let classify = |method| {
        routes
            .classify(method, &call.url.path, intents)
            .map_err(|why| Code::OutOfScope.because(why))
    };
    let mut acts = classify(&call.method)?;
    for method in &call.overrides {
        let others: Vec<_> =
            classify(method)?.into_iter().filter(|act| !acts.contains(act)).collect();
        acts.extend(others);
    }
    Ok(acts)
}

/// Checks an act against a capability, which refusals call `name`.
pub fn check_act(capability: &Capability, act: &Act, name: &str) -> Result<(), Refusal> {
    if let Some(action) = act.action.as_ref().filter(|action| !capability.actions.contains(action))
    {
        let allowed = capability.actions.join(", ");
        return Err(
            Code::OutOfScope.because(format!("{name} allows the actions {allowed}, not {action}"))
        );
    }
    if let Some(resource) = &act.resource {
        if !capability.resources.iter().any(|pattern| pattern.matches(resource)) {
            let allowed: Vec<_> =
                capability.resources.iter().map(|pattern| pattern.0.as_str()).collect();
            let resource = act.without_query().resource.unwrap_or_default();
            let detail =
                format!("{resource:?} is outside {name}, which covers {}", allowed.join(", "));
            return Err(Code::OutOfScope.because(detail));
        }
        if let (Some(tasks), Some(task)) =
            (&capability.conditions.tasks, resource.strip_prefix("task:"))
            && !tasks.iter().any(|allowed| allowed == task)
        {
            let detail = format!("{name} allows the tasks {}, not {task:?}", tasks.join(", "));
            return Err(Code::OutOfScope.because(detail));
        }
    }
    check_effect(capability, act.effect, || name.to_owned())
}

pub fn check_window(capability: &Capability, now: Time) -> Result<(), Refusal> {
    match capability.conditions.time_window.filter(|window| !window.contains(now)) {
        Some(window) => Err(Code::OutsideTimeWindow
            .because(format!("{} may be used only during {window}", capability.id))),
        None => Ok(()),
    }
}

pub(super) fn check_effect(
    capability: &Capability,
    effect: Effect,
    name: impl FnOnce() -> String,
) -> Result<(), Refusal> {
    if effect > capability.effects {
        let (name, most) = (name(), capability.effects);
        let detail = format!("this request is {effect}, and {name} has effects: {most}");
        return Err(Code::EffectExceeded.because(detail));
    }
    Ok(())
}

/// A session's requests may use other connections than its handshake did.
pub fn check_transport(capability: &Capability, used: Option<Transport>) -> Result<(), Refusal> {
    match capability.preconditions.transport {
        Some(needed) if used < Some(needed) => {
            let detail = format!("{} has the precondition transport: {needed}", capability.id);
            Err(Code::OutOfScope.because(detail))
        }
        _ => Ok(()),
    }
}
