//! Routes: what a request to an agent means in terms of its capabilities.

use std::collections::BTreeMap;

use http::Method;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::{RequestPattern, each};
use crate::atn::url::Path;
use crate::atn::{Capability, Effect, Resource};
use crate::wire::Protocol;
use crate::wire::commerce;
use crate::wire::rpc::{Intent, a2a};

pub const DATA_READ: &str = "data-read";
pub const TASK_EXECUTE: &str = "task-execute";
pub const PAYMENT_INIT: &str = "payment-init";
const A2A_RESOURCE: &str = "task:message";

/// One thing that a request does.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Act {
    pub capability: String,
    /// `None` where it cannot be told.
    pub action: Option<String>,
    /// `None` too for an act on a task, which is the peer's own or is refused.
    pub resource: Option<String>,
    pub effect: Effect,
}

impl Act {
    /// What a message of MCP or A2A does, at the effect that its method implies. Housekeeping
    /// does nothing.
    pub fn of(intent: &Intent, a2a_resource: Option<&str>) -> Result<Option<Self>, String> {
        let (capability, action, resource, effect) = match intent {
            Intent::Housekeeping | Intent::ListTools | Intent::GetCard => return Ok(None),
            Intent::CallTool(name) => {
                (TASK_EXECUTE, "execute", Some(format!("task:{name}")), Effect::Mutating)
            }
            Intent::ReadResource(uri) => {
                (DATA_READ, "read", Some(format!("resource:{uri}")), Effect::ReadOnly)
            }
            Intent::GetPrompt(name) => {
                (DATA_READ, "read", Some(format!("prompt:{name}")), Effect::ReadOnly)
            }
            Intent::Send | Intent::ConfigurePush => (
                TASK_EXECUTE,
                "execute",
                Some(a2a_resource.unwrap_or(A2A_RESOURCE).into()),
                Effect::Mutating,
            ),
            Intent::ContinueTask => (TASK_EXECUTE, "execute", None, Effect::Mutating),
            Intent::ReadTask | Intent::ListTasks => (TASK_EXECUTE, "read", None, Effect::ReadOnly),
            Intent::CancelTask => (TASK_EXECUTE, "cancel", None, Effect::Idempotent),
            Intent::Commit(action) => return Ok(Some(Self::commitment(*action, None))),
            Intent::Unknown(method) => {
                return Err(format!("the gate does not know the method {method:?}"));
            }
        };
        Ok(Some(Self {
            capability: capability.into(),
            action: Some(action.into()),
            resource,
            effect,
        }))
    }

    /// Only the negotiation's history tells the type of the deal.
    pub fn commitment(action: commerce::Action, deal_type: Option<&str>) -> Self {
        Self {
            capability: PAYMENT_INIT.into(),
            action: Some(action.to_string()),
            resource: deal_type.map(|name| format!("deal:{name}")),
            effect: Effect::Mutating,
        }
    }

    /// As it may be logged: an MCP resource is a URI, whose query may hold secrets.
    pub fn without_query(&self) -> Self {
        let cut = |text: &String| match text.split_once('?') {
            Some((start, _)) if text.starts_with("resource:") => format!("{start}?"),
            _ => text.clone(),
        };
        Self { resource: self.resource.as_ref().map(cut), ..self.clone() }
    }

    pub fn for_log(&self) -> Self {
        let mut act = self.without_query();
        if let Some(text) = &mut act.resource {
            text.truncate(text.floor_char_boundary(2048));
            // It may wait in a queue.
            text.shrink_to_fit();
        }
        act
    }
}

/// A route as it is written: `capability`, `action` and `resource`, or else `api`.
#[derive(Debug, Serialize, Deserialize, schemars::JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Route {
    #[serde(rename = "match")]
    pub pattern: RequestPattern,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub capability: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    action: Option<String>,
    /// Text in which `{x}` stands for what the pattern captured.
    #[serde(skip_serializing_if = "Option::is_none")]
    resource: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    effect: Option<Effect>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub api: Option<Protocol>,
    /// For MCP: the effect of each tool that is not `mutating`.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    effects: BTreeMap<String, Effect>,
}

impl Route {
    /// The members that we know of in a route that a peer publishes.
    const MEMBERS: [&str; 7] =
        ["match", "capability", "action", "resource", "effect", "api", "effects"];

    fn check(&self) -> Result<(), String> {
        let is_plain = self.capability.is_some() || self.action.is_some();
        let problem = match self.api {
            None if self.capability.is_none()
                || self.action.is_none()
                || self.resource.is_none() =>
            {
                "a route needs a capability, an action and a resource, or else an api"
            }
            Some(_) if is_plain => "api sets the capability and the action itself",
            Some(Protocol::Mcp) if self.resource.is_some() || self.effect.is_some() => {
                "api: mcp takes each resource from the request, and each effect from `effects`"
            }
            Some(api)
                if api.is_commerce() && (self.resource.is_some() || self.effect.is_some()) =>
            {
                "a negotiation sets its own resource and effect"
            }
            api if api != Some(Protocol::Mcp) && !self.effects.is_empty() => {
                "effects is for api: mcp"
            }
            _ if self
                .fill(|name| (self.api.is_none() && self.pattern.binds(name)).then_some(""))
                .is_none() =>
            {
                "the resource uses a name that match does not capture"
            }
            _ => return Ok(()),
        };
        Err(problem.into())
    }

    /// Fills in the resource in one pass, so that captured text is never expanded itself.
    fn fill<'a>(&self, value: impl Fn(&str) -> Option<&'a str>) -> Option<String> {
        let mut pieces = self.resource.as_deref().unwrap_or_default().split('{');
        let mut resource = pieces.next()?.to_owned();
        for piece in pieces {
            let (name, after) = piece.split_once('}')?;
            resource.push_str(value(name.trim_end_matches("..."))?);
            resource.push_str(after);
        }
        Some(resource)
    }

    fn matches(&self, method: &Method, path: &[String]) -> bool {
        let is_base = |rest: &[String]| rest.iter().all(String::is_empty);
        let below = || self.pattern.below(method, path);
        match self.api {
            None => self.pattern.capture(method, path).is_some(),
            Some(Protocol::Mcp) => {
                below().is_some_and(is_base) || self.pattern.capture(method, path).is_some()
            }
            Some(api @ (Protocol::A2cn | Protocol::Oap)) => {
                let is_discovery = matches!(
                    commerce::locate(api, method, path),
                    Some((0, None, "a2cn-agent" | commerce::OAP_MANIFEST))
                );
                // Pattern and endpoint may overlap, as in `/sessions`.
                is_discovery || (below().is_some() && commerce::locate(api, method, path).is_some())
            }
            // Clients look for the card at the root, wherever the agent's endpoints are.
            Some(Protocol::A2a)
                if method == Method::GET && path.len() == 2 && a2a::is_card(path) =>
            {
                true
            }
            Some(Protocol::A2a) => {
                below().is_some_and(|rest| match a2a::Endpoint::at(method, rest) {
                    Some(endpoint) => {
                        matches!(endpoint.before, [] | [_])
                            || matches!(endpoint.before, [_, v1] if v1 == "v1")
                    }
                    None => is_base(rest),
                })
            }
        }
    }

    /// Why no request on this route could be inside `capability`, if that is so.
    pub(super) fn obstacle(&self, capability: &Capability) -> Option<String> {
        let (id, action, resource) =
            (&capability.id, self.action.as_ref()?, self.resource.as_ref()?);
        let possible = match resource.split_once('{') {
            Some((start, _)) => Resource(format!("{start}*")),
            None => Resource(resource.clone()),
        };
        let overlaps =
            |resource: &Resource| resource.covers(&possible) || possible.covers(resource);
        let effect = self.effect.or(self.pattern.method.as_ref().map(Effect::of));
        if !capability.actions.contains(action) {
            Some(format!("{id} lacks the action {action:?}"))
        } else if !capability.resources.iter().any(overlaps) {
            Some(format!("no resource of {id} fits {resource:?}"))
        } else {
            let effect = effect.unwrap_or(Effect::ReadOnly);
            (effect > capability.effects).then(|| format!("its effect {effect} exceeds {id}'s"))
        }
    }
}

#[derive(Debug, Default)]
pub struct Routes {
    routes: Vec<Route>,
    /// Whether these are a peer's word, which may raise an effect but never lower it.
    is_claim: bool,
}

impl Routes {
    /// An error starts with the position of the route at fault.
    pub(super) fn compile(routes: Vec<Route>) -> Result<Self, String> {
        each("", &routes, Route::check)?;
        Ok(Self { routes, is_claim: false })
    }

    /// The routes in a peer's Index. One that cannot be read is left out, and so matches nothing.
    pub fn claimed(raw: &[Value]) -> Self {
        let read = |raw: &Value| {
            let mut known = raw.as_object()?.clone();
            known.retain(|name, _| Route::MEMBERS.contains(&name.as_str()));
            Route::deserialize(Value::Object(known)).ok().filter(|route| route.check().is_ok())
        };
        Self { routes: raw.iter().filter_map(read).collect(), is_claim: true }
    }

    pub fn published(&self) -> Value {
        json!(self.routes)
    }

    pub(super) fn all(&self) -> &[Route] {
        &self.routes
    }

    pub(super) fn shadowed(&self) -> impl Iterator<Item = String> {
        self.routes.iter().enumerate().filter_map(|(at, Route { pattern, .. })| {
            let earlier = self.routes[..at].iter().find(|route| route.pattern.covers(pattern))?;
            let (later, earlier) = (pattern.to_string(), earlier.pattern.to_string());
            Some(format!("no request can pass the route {later:?}: {earlier:?} matches first"))
        })
    }

    /// The protocol by which a request's body must be read before it can be classified.
    pub fn protocol(&self, method: &Method, path: &Path) -> Option<Protocol> {
        self.routes.iter().find(|route| route.api.is_some())?;
        let segments = path.segments()?;
        self.routes.iter().find(|route| route.matches(method, &segments))?.api
    }

    /// The negotiation protocol that the agent might take a request for, however it is spelled.
    pub fn negotiation(&self, method: &Method, path: &Path) -> Option<Protocol> {
        let mut hosted =
            self.routes.iter().filter_map(|api| api.api).filter(|api| api.is_commerce());
        let routed = self.protocol(method, path).filter(|api| api.is_commerce());
        routed.or_else(|| {
            hosted.find(|api| path.segments().is_some_and(|path| commerce::resembles(*api, &path)))
        })
    }

    /// The meaning that the first matching route gives to a request.
    pub fn classify(
        &self,
        method: &Method,
        path: &Path,
        intents: Option<&[Intent]>,
    ) -> Result<Vec<Act>, String> {
        let unmatched = || format!("no route of the agent matches {method} {path}");
        let segments = path.segments().ok_or_else(unmatched)?;
        let route = self
            .routes
            .iter()
            .find(|route| route.matches(method, &segments))
            .ok_or_else(unmatched)?;
        let settle = |stated: Option<Effect>, implied| match stated {
            Some(stated) if !self.is_claim || stated > implied => stated,
            _ => implied,
        };

        let Some(capability) = &route.capability else {
            let mut acts = Vec::new();
            for intent in intents.ok_or_else(unmatched)? {
                let stated = match intent {
                    Intent::CallTool(name) => route.effects.get(name).copied(),
                    Intent::Send | Intent::ConfigurePush => route.effect,
                    _ => None,
                };
                let act = Act::of(intent, route.resource.as_deref())?;
                acts.extend(act.map(|act| Act { effect: settle(stated, act.effect), ..act }));
            }
            return Ok(acts);
        };
        let captured = route.pattern.capture(method, &segments).unwrap_or_default();
        let value =
            |name: &str| captured.iter().find(|(key, _)| *key == name).map(|(_, text)| &**text);
        Ok(vec![Act {
            capability: capability.clone(),
            action: route.action.clone(),
            resource: Some(route.fill(value).ok_or_else(unmatched)?),
            effect: settle(route.effect, Effect::of(method)),
        }])
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_act_for_the_log_holds_no_more_memory_than_it_shows() {
        let read = Intent::ReadResource("é".repeat(1 << 20));
        let resource = Act::of(&read, None).unwrap().unwrap().for_log().resource.unwrap();
        assert_eq!((resource.len(), resource.capacity()), (2047, 2047));
    }
}
