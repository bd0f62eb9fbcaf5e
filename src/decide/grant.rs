//! One negotiated capability of one session, with the accounts that it draws on.

use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::{Budget, Limit, Source, Throttle};
use crate::atn::url::{AgentId, Destination};
use crate::atn::{
    Bounds, Capability, Count, ExternalCalls, Region, Schemas, SubInvocations, Time, algebra,
};
use crate::jose::Digest;
use crate::policy::{Policy, Span, TrustFile};

/// What a responder knows about a capability beyond what the receipt says.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Terms {
    /// The position of the trust entry that let the peer in.
    pub anchor: usize,
    /// The bounds of the two manifests, before the hello narrowed them for one session.
    pub bounds: Bounds,
    pub schema_destinations: Vec<Destination>,
}

impl Terms {
    pub fn new(anchor: usize, capability: &Capability, schemas: &Schemas) -> Self {
        let schema = schemas.get(&capability.schema.digest);
        Self {
            anchor,
            bounds: capability.resource_bounds.known.clone(),
            schema_destinations: schema
                .map(|schema| schema.destinations.clone())
                .unwrap_or_default(),
        }
    }

    /// The accounts that outlive sessions: the peer's for this capability, and its trust entry's.
    pub fn budgets(&self, policy: &Policy, peer: &AgentId, id: &str) -> Vec<Arc<Budget>> {
        // The period is our own manifest's, whatever the peer asked for.
        let served = policy.declared.serves(id);
        let seconds = served.and_then(|capability| capability.resource_bounds.max_duration_seconds);
        let period = seconds.map_or(Span::LONGEST, |seconds| Duration::from_secs(seconds.0));
        let capability = Budget {
            key: format!("capability {id} {peer}"),
            name: format!("the {id} budget of {peer}"),
            limit: (&self.bounds).into(),
            period: period.min(Span::LONGEST),
            source: Source::Session,
        };
        let shared = policy.trust.get(self.anchor).and_then(trust_budget);
        let all = [capability].into_iter().chain(shared);
        all.filter(|budget| !budget.limit.is_none()).map(Arc::new).collect()
    }
}

/// The account that all of a trust entry's peers share.
pub fn trust_budget(entry: &TrustFile) -> Option<Budget> {
    let spend = entry.budget.as_ref()?;
    Some(Budget {
        key: format!("trust {}", entry.origin),
        name: format!("the budget of the trust entry {}", entry.origin),
        limit: spend.into(),
        period: spend.period(),
        source: Source::Session,
    })
}

#[derive(Clone, Debug)]
pub struct Grant {
    /// The terms of the policy that it was made under, where there is one.
    pub made_under: Option<Digest>,
    pub session_id: String,
    pub peer: AgentId,
    pub expires_at: Time,
    pub capability: Capability,
    pub schema_destinations: Vec<Destination>,
    pub budgets: Vec<Arc<Budget>>,
    pub throttles: Vec<Arc<Throttle>>,
}

impl Grant {
    pub fn new(
        policy: &Policy,
        session_id: &str,
        peer: &AgentId,
        expires_at: Time,
        capability: &Capability,
        terms: &Terms,
    ) -> Self {
        let id = &capability.id;
        let mut budgets = terms.budgets(policy, peer, id);
        let agreed = Limit::from(&capability.resource_bounds.known);
        if agreed != Limit::from(&terms.bounds) {
            budgets.push(Arc::new(Budget {
                key: format!("session {id} {session_id}"),
                name: format!("the {id} budget of the session {session_id}"),
                limit: agreed,
                period: policy.max_session + policy.max_hold,
                source: Source::Session,
            }));
        }

        let name = format!("the {id} rate_limit of {peer}");
        Self {
            made_under: Some(policy.terms),
            session_id: session_id.to_owned(),
            peer: peer.clone(),
            expires_at,
            capability: capability.clone(),
            schema_destinations: terms.schema_destinations.clone(),
            budgets,
            throttles: Throttle::for_capability(policy, capability, &name),
        }
    }

    /// What is left of it under a policy that has been tightened since, if that is less.
    pub fn narrowed(&self, policy: &Policy) -> Option<Self> {
        if self.made_under == Some(policy.terms) {
            return None;
        }
        let (agreed, id) = (&self.capability, &self.capability.id);
        let capability =
            policy.declared.serves(id).and_then(|served| algebra::meet(agreed, served).ok());
        let capability = capability.unwrap_or_else(|| Capability {
            external_calls: ExternalCalls::Forbidden,
            sub_invocations: SubInvocations::Forbidden,
            resource_bounds: Bounds { max_tokens: Some(Count(0)), ..Bounds::default() }.into(),
            ..agreed.clone()
        });
        let terms = Terms::new(usize::MAX, &capability, &policy.declared.schemas);
        let budgets = [&self.budgets[..], &terms.budgets(policy, &self.peer, id)].concat();
        (capability != *agreed).then(|| Self { capability, budgets, ..self.clone() })
    }

    /// Whether its peer's `data_residency` bars a model that the policy alone would leave in reach
    /// and, if there is an `other` peer's grant, that this leaves in reach too.
    pub fn takes_models_from(&self, other: Option<&Self>, policy: &Policy) -> bool {
        let Some(agreed) = &self.capability.conditions.data_residency else { return false };
        let allows = |capability: Option<&Capability>, region: Option<&Region>| {
            let listed =
                capability.and_then(|capability| capability.conditions.data_residency.as_ref());
            listed.is_none_or(|listed| region.is_some_and(|region| listed.contains(region)))
        };
        other.is_none_or(|other| other.peer != self.peer)
            && policy.egress.model_regions().any(|region| {
                !region.is_some_and(|region| agreed.contains(region))
                    && allows(policy.declared.serves(&self.capability.id), region)
                    && allows(other.map(|other| &other.capability), region)
            })
    }

    /// Whether [`Refusal::imposed_by`](super::Refusal::imposed_by) points here.
    pub fn imposes(&self, cause: &str) -> bool {
        self.budgets.iter().any(|budget| budget.key == cause)
    }

    /// What binds a call that it could not pay for, and that another peer can. It is still charged.
    pub fn giving_way(&self) -> Self {
        let mut grant = self.clone();
        for budget in &mut grant.budgets {
            Arc::make_mut(budget).source = Source::Overdrawn;
        }
        grant
    }

    /// How refusals of the agent's own calls cite it.
    pub(super) fn cite(&self) -> String {
        format!("{} (in force for {})", self.capability.id, self.peer)
    }
}
