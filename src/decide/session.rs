//! Requests inside a session. The caller's gate and the callee's judge them alike.

use std::sync::Arc;

use super::{Call, Clearance, Code, Grant, Reach, Refusal};
use crate::atn::{Capability, Effect, Time, Transport};
use crate::policy::{Act, Policy, Routes};

/// Judges a peer's request to our agent. `call` is addressed to the agent's own server.
pub fn inbound<'a, 'g>(
    policy: &'a Policy,
    grants: &'g [Arc<Grant>],
    call: Call,
    transport: Transport,
    now: Time,
) -> Result<(Clearance<'a>, &'g Arc<Grant>), Refusal> {
    let capabilities = grants.iter().map(|grant| &grant.capability);
    let (at, _) = find_capability(capabilities, Some(&policy.routes), &call, now)?;
    let grant = &grants[at];
    check_transport(&grant.capability, Some(transport))?;
    let mut clearance = Clearance::new(policy, call, "routes", Reach::Agent);
    clearance.throttles = grant.throttles.clone();
    Ok((clearance, grant))
}

impl<'a> Clearance<'a> {
    /// Clears a request to one of the agent's `public` routes.
    pub fn public(policy: &'a Policy, call: &Call) -> Option<Self> {
        let mut public = policy.agent.public.iter();
        (public.any(|pattern| pattern.matches(&call.method, &call.url.path)))
            .then(|| Self::new(policy, call.clone(), "agent.public", Reach::Agent))
    }
}

/// The capability of a session that a request falls under, and its position.
///
/// A peer need not publish routes. Without any, only the method's effect can be judged here.
pub fn find_capability<'c>(
    capabilities: impl Iterator<Item = &'c Capability>,
    routes: Option<&Routes>,
    call: &Call,
    now: Time,
) -> Result<(usize, &'c Capability), Refusal> {
    let mut capabilities = capabilities.enumerate();
    let (at, capability) = match routes {
        Some(routes) => {
            let act = classify(routes, call)?;
            let found = capabilities.find(|(_, capability)| capability.id == act.capability);
            let found = found.ok_or_else(|| {
                Code::OutOfScope.because(format!(
                    "this request needs {}, which the session does not include",
                    act.capability
                ))
            })?;
            check_act(found.1, &act, &act.capability)?;
            found
        }
        None => {
            let effect = Effect::of(&call.method);
            (capabilities.find(|(_, capability)| effect <= capability.effects)).ok_or_else(
                || {
                    Code::EffectExceeded
                        .because(format!("no capability of the session is {effect}"))
                },
            )?
        }
    };
    if let Some(window) = (capability.conditions.time_window).filter(|w| !w.contains(now)) {
        let detail = format!("{} may be used only during {window}", capability.id);
        return Err(Code::OutsideTimeWindow.because(detail));
    }
    Ok((at, capability))
}

pub(super) fn classify(routes: &Routes, call: &Call) -> Result<Act, Refusal> {
    routes.classify(&call.method, &call.url.path).ok_or_else(|| {
        let Call { method, url } = call;
        Code::OutOfScope.because(format!("no route of the agent matches {method} {}", url.path))
    })
}

/// Checks an act against a capability, which refusals call `name`.
pub(super) fn check_act(capability: &Capability, act: &Act, name: &str) -> Result<(), Refusal> {
    let Act { action, resource, .. } = act;
    if !capability.actions.contains(action) {
        let allowed = capability.actions.join(", ");
        let detail = format!("{name} allows the actions {allowed}, not {action}");
        return Err(Code::OutOfScope.because(detail));
    }
    if !capability.resources.iter().any(|own| own.matches(resource)) {
        let allowed: Vec<_> = capability.resources.iter().map(|own| own.0.as_str()).collect();
        let detail = format!("{resource:?} is outside {name}, which covers {}", allowed.join(", "));
        return Err(Code::OutOfScope.because(detail));
    }
    if let (Some(tasks), Some(task)) =
        (&capability.conditions.tasks, resource.strip_prefix("task:"))
        && !tasks.iter().any(|own| own == task)
    {
        let detail = format!("{name} allows the tasks {}, not {task:?}", tasks.join(", "));
        return Err(Code::OutOfScope.because(detail));
    }
    check_effect(capability, act.effect, || name.to_owned())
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
