//! The intersection algebra (ATN §9). Every result follows its first argument's order.

use std::collections::BTreeMap;
use std::fmt;

use serde_json::Value;

use super::url::Destination;
use super::{
    Bounds, Builtin, Capability, Conditions, ExternalCalls, Manifest, Open, Preconditions,
    RejectCode, Schemas,
};
use crate::jose::json;

/// A capability that is left out of a scope, and why.
#[derive(Clone, Debug)]
pub struct Dropped {
    pub id: String,
    pub reason: String,
    /// The reject code to use if nothing else is left.
    pub code: RejectCode,
}

impl Dropped {
    pub fn new(id: &str, reason: impl Into<String>) -> Self {
        Self::with_code(RejectCode::ScopeUnsatisfiable, id, reason)
    }

    pub fn with_code(code: RejectCode, id: &str, reason: impl Into<String>) -> Self {
        let (id, reason) = (id.to_owned(), reason.into());
        Self { id, reason, code }
    }
}

impl fmt::Display for Dropped {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "{}: {}", self.id.escape_debug(), self.reason)
    }
}

/// The outcome for each capability of the initiator's manifest.
pub fn intersect(
    initiator: &Manifest,
    responder: &Manifest,
    schemas: &Schemas,
) -> Vec<Result<Capability, Dropped>> {
    let ids = common(&initiator.ids(), &initiator.ids());
    ids.into_iter().map(|id| intersect_one(id, initiator, responder, schemas)).collect()
}

pub fn intersect_one(
    id: &str,
    initiator: &Manifest,
    responder: &Manifest,
    schemas: &Schemas,
) -> Result<Capability, Dropped> {
    let sides = [("initiator", initiator), ("responder", responder)];
    let [asked, offered] = sides.map(|(side, manifest)| {
        (manifest.capability(id)).map_err(|why| Dropped::new(id, format!("the {side}'s {why}")))
    });

    // ATN §9.3: refusals are absolute.
    let stated = [&asked, &offered].into_iter().flatten();
    let schemas = stated.filter_map(|capability| schemas.get(&capability.schema.digest));
    let schemas = schemas.chain(Builtin::named(id).map(|builtin| &builtin.schema));
    let categories = schemas.flat_map(|schema| &schema.categories);
    let own = [initiator, responder].into_iter().flat_map(|manifest| manifest.categories(id));
    for name in categories.map(String::as_str).chain(own).chain([id]) {
        if let Some((side, _)) = sides.iter().find(|(_, manifest)| manifest.refuses(name)) {
            let reason = format!("the {side} refuses {name:?}");
            return Err(Dropped::with_code(RejectCode::RefusalMatch, id, reason));
        }
    }
    meet(&asked?, &offered?).map_err(|why| Dropped::new(id, why))
}

/// An agent's manifest under its Index's `origin_capabilities`: the origin's refusals are added, and
/// a capability that both state is the meet of the two, or is gone if there is none.
pub fn under_origin(agent: &Manifest, origin: &Manifest) -> Manifest {
    let bounded = |raw: &Value| {
        let id = raw["id"].as_str().unwrap_or_default();
        if !origin.ids().contains(&id) {
            return Some(raw.clone());
        }
        let met = meet(&agent.capability(id).ok()?, &origin.capability(id).ok()?).ok()?;
        let mut met = serde_json::json!(met);
        met["categories"] = [agent.categories(id), origin.categories(id)].concat().into();
        Some(met)
    };
    Manifest {
        capabilities: agent.capabilities.iter().filter_map(bounded).collect(),
        refusals: [&agent.refusals[..], &origin.refusals].concat(),
    }
}

/// What both capabilities allow (ATN §9.2).
pub fn meet(a: &Capability, b: &Capability) -> Result<Capability, String> {
    if a.schema != b.schema {
        return Err("the two sides name different schemas".into());
    }
    let resources = narrowest(&a.resources, &b.resources, |a, b| a.covers(b));
    Ok(Capability {
        id: a.id.clone(),
        schema: a.schema.clone(),
        actions: some("actions", common(&a.actions, &b.actions))?,
        resources: some("resources", resources)?,
        conditions: Open {
            known: meet_conditions(a, b)?,
            other: merge(&a.conditions.other, &b.conditions.other, meet_unknown)?,
        },
        effects: a.effects.min(b.effects),
        external_calls: a.external_calls.min(b.external_calls),
        sub_invocations: a.sub_invocations.min(b.sub_invocations),
        persistence: a.persistence.min(b.persistence),
        resource_bounds: Open {
            known: meet_bounds(&a.resource_bounds, &b.resource_bounds),
            other: merge(&a.resource_bounds.other, &b.resource_bounds.other, meet_unknown)?,
        },
        preconditions: Open {
            known: unite(&a.preconditions, &b.preconditions)?,
            other: merge(&a.preconditions.other, &b.preconditions.other, unite_unknown)?,
        },
    })
}

/// Checks that `offered` allows nothing beyond `limit`: meeting the two must change nothing.
pub fn check_within(offered: &Capability, limit: &Capability) -> Result<(), String> {
    let (mut whole, mut met) = (meet(offered, offered)?, meet(offered, limit)?);
    for capability in [&mut whole, &mut met] {
        let listed = capability.conditions.known.destinations.take();
        if capability.external_calls == ExternalCalls::ListedOnly {
            capability.conditions.known.destinations = Some(listed.unwrap_or_default());
        }
    }
    let dimensions = [
        ("actions", whole.actions == met.actions),
        ("resources", whole.resources == met.resources),
        ("effects", whole.effects == met.effects),
        ("external_calls", whole.external_calls == met.external_calls),
        ("conditions", whole.conditions == met.conditions),
        ("sub_invocations", whole.sub_invocations == met.sub_invocations),
        ("persistence", whole.persistence == met.persistence),
        ("resource_bounds", whole.resource_bounds == met.resource_bounds),
        ("preconditions", whole.preconditions == met.preconditions),
    ];
    match dimensions.iter().find(|(_, same)| !same) {
        Some((dimension, _)) => Err(format!("it is wider in {dimension}")),
        None => Ok(()),
    }
}

pub fn meet_bounds(a: &Bounds, b: &Bounds) -> Bounds {
    Bounds {
        max_tokens: least(a.max_tokens, b.max_tokens),
        max_duration_seconds: least(a.max_duration_seconds, b.max_duration_seconds),
        max_cost_usd: least(a.max_cost_usd, b.max_cost_usd),
    }
}

fn meet_conditions(first: &Capability, second: &Capability) -> Result<Conditions, String> {
    let (a, b) = (&first.conditions, &second.conditions);
    Ok(Conditions {
        rate_limit: both(&a.rate_limit, &b.rate_limit).map(|(a, b)| a.meet(b)),
        time_window: both(&a.time_window, &b.time_window)
            .map(|(a, b)| a.meet(*b).ok_or("the time windows do not overlap"))
            .transpose()?,
        data_residency: both(&a.data_residency, &b.data_residency)
            .map(|(a, b)| some("data_residency", common(a, b)))
            .transpose()?,
        tasks: both(&a.tasks, &b.tasks).map(|(a, b)| some("tasks", common(a, b))).transpose()?,
        destinations: both(&a.destinations, &b.destinations).map(|(a, b)| {
            if lists_nothing(first) || lists_nothing(second) {
                return Vec::new();
            }
            narrowest(a, b, Destination::covers)
        }),
        max_response_size_bytes: least(a.max_response_size_bytes, b.max_response_size_bytes),
        max_session_minutes: least(a.max_session_minutes, b.max_session_minutes),
    })
}

fn lists_nothing(capability: &Capability) -> bool {
    capability.external_calls == ExternalCalls::ListedOnly
        && capability.conditions.destinations.is_none()
}

fn unite(a: &Preconditions, b: &Preconditions) -> Result<Preconditions, String> {
    Ok(Preconditions {
        counterparty_provenance: a.counterparty_provenance.max(b.counterparty_provenance),
        counterparty_delegation: a.counterparty_delegation.max(b.counterparty_delegation),
        transport: a.transport.max(b.transport),
        human_approval: a.human_approval.max(b.human_approval),
        approval_token_issuer: match both(&a.approval_token_issuer, &b.approval_token_issuer) {
            Some((a, b)) if a != b => return Err("the two approval_token_issuers differ".into()),
            issuers => issuers.map(|(issuer, _)| issuer.clone()),
        },
    })
}

type Members = BTreeMap<String, Value>;

fn merge(
    a: &Members,
    b: &Members,
    rule: fn(&Value, &Value) -> Option<Value>,
) -> Result<Members, String> {
    let stated = a.iter().chain(b.iter().filter(|(name, _)| !a.contains_key(*name)));
    stated
        .map(|(name, value)| match rule(value, b.get(name).unwrap_or(value)) {
            Some(merged) => Ok((name.clone(), merged)),
            None => Err(format!("no value of {name:?} suits both sides")),
        })
        .collect()
}

fn meet_unknown(a: &Value, b: &Value) -> Option<Value> {
    match (a, b) {
        (Value::Number(_), Value::Number(_)) => {
            Some(if b.as_f64() < a.as_f64() { b } else { a }.clone())
        }
        (Value::Array(a), Value::Array(b)) => {
            let shared = common(a, b);
            (!shared.is_empty()).then(|| shared.into())
        }
        _ => json::same(a, b).then(|| a.clone()),
    }
}

fn unite_unknown(a: &Value, b: &Value) -> Option<Value> {
    match (a.as_str(), b.as_str()) {
        (Some("required"), Some("optional")) => Some(a.clone()),
        (Some("optional"), Some("required")) => Some(b.clone()),
        _ => json::same(a, b).then(|| a.clone()),
    }
}

/// A dimension that only one side states is met with itself, and so binds as stated.
fn both<'a, T>(a: &'a Option<T>, b: &'a Option<T>) -> Option<(&'a T, &'a T)> {
    let (a, b) = (a.as_ref(), b.as_ref());
    a.or(b).zip(b.or(a))
}

/// The lower of two limits, where `None` is no limit.
pub fn least<T: Ord>(a: Option<T>, b: Option<T>) -> Option<T> {
    a.into_iter().chain(b).min()
}

fn some<T>(dimension: &str, items: Vec<T>) -> Result<Vec<T>, String> {
    if items.is_empty() {
        return Err(format!("the two sides have no {dimension} in common"));
    }
    Ok(items)
}

fn common<T: Clone + PartialEq>(a: &[T], b: &[T]) -> Vec<T> {
    narrowest(a, b, T::eq)
}

/// Meets every pair of patterns, then drops the results that another result covers.
pub(super) fn narrowest<T: Clone>(a: &[T], b: &[T], covers: fn(&T, &T) -> bool) -> Vec<T> {
    // Each pattern is considered once, which keeps this quadratic.
    let mut unused: Vec<&T> = b.iter().collect();
    let mut met = Vec::new();
    for x in a {
        if b.iter().any(|y| covers(y, x)) {
            met.push(x);
        } else {
            met.extend(unused.extract_if(.., |y| covers(x, y)));
        }
    }
    let mut kept: Vec<&T> = Vec::new();
    for pattern in met {
        if !kept.iter().any(|wider| covers(wider, pattern)) {
            kept.retain(|narrower| !covers(pattern, narrower));
            kept.push(pattern);
        }
    }
    kept.into_iter().cloned().collect()
}
