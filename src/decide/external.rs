//! External calls: `deny`, `external_calls`, `effects` and `data_residency`.

use super::outbound::{admits, waive};
use super::session::check_effect;
use super::{Call, Code, Grant, Kind, Refusal, Remedy, Scope};
use crate::atn::url::Destination;
use crate::atn::{Effect, ExternalCalls, Region};
use crate::policy::{Act, Rule};

/// An external call, made by the agent or by its model's provider.
pub(super) struct External<'a> {
    pub place: &'a dyn std::fmt::Display,
    /// How to get it listed.
    pub advice: &'a dyn std::fmt::Display,
    pub remedy: &'a dyn Fn() -> Option<Remedy>,
    /// Whether the standing scope lists it.
    pub is_listed: bool,
    /// `None` if it may go anywhere.
    pub call: Option<&'a Call>,
    pub effect: Effect,
    pub region: Option<&'a Region>,
}

impl<'a> Scope<'a> {
    /// Judges a call from the audit log, by what its entry says that it was.
    pub fn review(
        self,
        call: &Call,
        to: Kind,
        effect: Option<Effect>,
        region: Option<&Region>,
        acts: &[Act],
    ) -> Result<(), Refusal> {
        let place = format_args!("{} {}", call.method, call.url);
        match to {
            Kind::Agent | Kind::Internal => Ok(()),
            Kind::Model => self.check_residency(region, &place),
            Kind::Peer => self
                .check_may_invoke()
                .and(acts.iter().try_for_each(|act| self.check_fits_parents(act))),
            Kind::External => {
                let effect = effect.unwrap_or(Effect::Mutating);
                self.check_reach(
                    &External {
                        place: &place,
                        advice: &"",
                        remedy: &|| None,
                        is_listed: true,
                        call: Some(call),
                        effect,
                        region,
                    },
                    &mut None,
                )
            }
        }
    }

    pub fn check_denied(self, call: &Call) -> Result<(), Refusal> {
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
    ) -> Result<Effect, Refusal> {
        let place = format_args!("{} {}", call.method, call.url);
        let reach = External {
            place: &place,
            advice: &format_args!("add {} to it", call.url.origin.authority()),
            remedy: &|| self.remedy_for_unlisted(call),
            is_listed: rule.is_some(),
            call: Some(call),
            effect: effect_of(call, rule),
            region: rule.and_then(|rule| rule.region.as_ref()),
        };
        self.check_reach(&reach, waived).map(|()| reach.effect)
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
        let in_sessions = self.check_reach_in_sessions(to);
        // No flag of ours can widen what a peer has agreed to.
        let has_remedy =
            in_sessions.is_ok() && self.policy.egress.external_calls == ExternalCalls::ListedOnly;
        let remedied = |refusal: Refusal| refusal.remedied_by(has_remedy.then(to.remedy).flatten());
        waive(self.policy, waived, standing.map_err(remedied))?;
        in_sessions
    }

    fn check_reach_in_sessions(self, to: &External) -> Result<(), Refusal> {
        let place = to.place;
        for grant in self.in_force {
            let capability = &grant.capability;
            let stated = capability.conditions.destinations.iter().flatten();
            let mut listed = stated.chain(&grant.schema_destinations);
            match capability.external_calls {
                ExternalCalls::Forbidden => {
                    return Err(Code::ExternalCallsForbidden.because(format!(
                        "{place} is an external call, and {} has external_calls: forbidden",
                        grant.cite()
                    )));
                }
                ExternalCalls::ListedOnly
                    if !to.call.is_some_and(|call| listed.any(|pattern| lists(pattern, call))) =>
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

    pub(super) fn check_residency(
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
}

/// A capability may name a Service as the agent does.
fn lists(pattern: &Destination, call: &Call) -> bool {
    admits(pattern, call)
        || (call.short_name.is_some()
            && admits(pattern, &Call::new(call.method.clone(), call.url_as_sent().into_owned())))
}

/// The rule's effect, else the method's. For MCP and A2A, the greatest of the messages'.
fn effect_of(call: &Call, rule: Option<&Rule>) -> Effect {
    let stated = rule.and_then(|rule| rule.effect);
    let Some(rpc) = &call.rpc else {
        return stated.unwrap_or(Effect::of(&call.method));
    };
    let effects = rpc.intents.iter().map(|intent| match Act::of(intent, None) {
        Ok(None) if rpc.protocol.is_commerce() => Effect::of(&call.method),
        Ok(None) => Effect::None,
        Ok(Some(act)) if act.effect < Effect::Mutating => act.effect,
        _ => stated.unwrap_or(Effect::Mutating),
    });
    effects.max().unwrap_or(Effect::Mutating)
}
