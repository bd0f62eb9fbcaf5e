//! Follows an OAuth login to a listed server: its metadata says which further calls are part of it.

use std::sync::Arc;

use http::{HeaderName, Method};
use serde_json::Value;

use crate::atn::url::{Origin, Scheme, Url};
use crate::cache::Cache;
use crate::decide::{Call, Scope};
use crate::gate::context::RequestContext;
use crate::gate::state::Gate;
use crate::net::Failure;
use crate::relay::{JsonEditor, JsonFilter, UpstreamRequest};
use crate::wire::rpc::oauth::{self, Step};
use crate::wire::target::{content_length, is_websocket};

fn step_at(gate: &Gate, url: &Url) -> Option<(Origin, Step)> {
    let scope = Scope { policy: &gate.policy, in_force: &[] };
    if let Some(step) =
        oauth::usual_step(&url.path).filter(|_| scope.mcp_rule_at(&url.origin).is_some())
    {
        return Some((url.origin.clone(), step));
    }
    gate.logins.get()?.get(&url.to_string())
}

/// Marks the call, if it is a step of a login.
pub async fn recognise_login(ctx: &mut RequestContext<'_>, call: &mut Call) -> Result<(), Failure> {
    let Some((server, step)) = step_at(ctx.gate, &call.url) else { return Ok(()) };
    let is_short = content_length(&ctx.head().headers)
        .is_some_and(|length| length <= oauth::MAX_REQUEST as u64);
    let is_step = match step {
        _ if !call.overrides.is_empty() || is_websocket(ctx.head()) => false,
        Step::Metadata | Step::Page => call.method == Method::GET && !ctx.client.has_body(),
        Step::Exchange if call.method == Method::POST && is_short => {
            let body = ctx.client.read_body(oauth::MAX_REQUEST).await?;
            oauth::is_exchange(&ctx.head().headers, &body)
        }
        Step::Exchange => false,
    };
    call.login_to = is_step.then(|| server.into());
    ctx.info.call = Some(call.clone());
    Ok(())
}

pub struct LoginReader {
    gate: Arc<Gate>,
    server: Origin,
}

impl LoginReader {
    pub fn of(
        gate: &Arc<Gate>,
        call: &Call,
        request: &mut UpstreamRequest,
    ) -> Option<JsonFilter<Self>> {
        call.login_to.as_ref().filter(|_| call.url.query.is_none())?;
        let (server, _) = step_at(gate, &call.url).filter(|(_, step)| *step == Step::Metadata)?;
        // A server may build its metadata from a header such as `X-Forwarded-Host`, which the agent chose.
        let is_needed = |name: &&HeaderName| {
            ["accept", "user-agent", "mcp-protocol-version"].contains(&name.as_str())
        };
        let others: Vec<_> =
            request.head.headers.keys().filter(|name| !is_needed(name)).cloned().collect();
        others.iter().for_each(|name| drop(request.head.remove_header(name)));
        Some(JsonFilter::new(Self { gate: gate.clone(), server }))
    }
}

impl JsonEditor for LoginReader {
    fn only_looks(&self) -> bool {
        true
    }

    async fn edit(&mut self, metadata: &mut Value) -> bool {
        let known = self.gate.logins.get_or_init(|| Cache::new(1024));
        for (url, step) in oauth::steps_in(metadata) {
            let is_safe = url.origin.scheme == Scheme::Https || url.origin == self.server;
            if is_safe && url.path.clipped().is_none() {
                known.insert(url.to_string(), (self.server.clone(), step));
            }
        }
        false
    }
}
