//! One request on its way through the gate.

use std::sync::{Arc, OnceLock};

use bytes::Bytes;
use pingora_http::RequestHeader;

use super::body::{self, Body};
use super::info::{Direction, RequestInfo};
use super::state::{Gate, OldStream};
use super::telemetry::Telemetry;
use crate::atn::url::AgentId;
use crate::decide::{Call, Code};
use crate::jose::Digest;
use crate::net::{Downstream, Failure};
use crate::policy::Attribution;
use crate::store::Snapshot;
use crate::wire::coding::MAX_BODY;
use crate::wire::rpc::Rpc;
use crate::wire::target::{is_grpc, is_websocket};
use crate::wire::{Protocol, commerce};

/// The peers whose budgets do not hold one call back, since it may be made for another.
#[derive(Default)]
pub struct GivingWay {
    pub peers: Vec<AgentId>,
    /// When the call was first refused.
    pub since: Option<tokio::time::Instant>,
}

/// What the gate tells itself of a request that it made for the agent.
#[derive(Default)]
pub struct Outcome {
    /// Where the store keeps the deal that it opened.
    pub deal: OnceLock<Digest>,
    /// Set if the reply is the gate's own, and not the host's.
    pub failure: OnceLock<Failure>,
}

pub struct RequestContext<'a> {
    /// The gate under the policy that the request began with.
    pub gate: &'a Arc<Gate>,
    pub client: Downstream<'a>,
    pub info: RequestInfo,
    pub telemetry: Telemetry,
    /// Whether any of it has left, so that it cannot be tried again.
    pub has_forwarded: bool,
    /// A target to send in place of the one that is judged.
    pub target: Option<String>,
    pub giving_way: GivingWay,
    /// Whether it has had any approval that a rule asks for, which is not asked for twice.
    pub is_approved: bool,
    /// The stream on which it expects its answer, under MCP's old transport.
    pub old_stream: Option<Arc<OldStream>>,
    pub outcome: Option<Arc<Outcome>>,
}

impl<'a> RequestContext<'a> {
    pub fn new(gate: &'a Arc<Gate>, client: Downstream<'a>, direction: Direction) -> Self {
        let info = RequestInfo::new(&gate.journal, direction);
        Self {
            gate,
            client,
            info,
            telemetry: Telemetry::default(),
            has_forwarded: false,
            target: None,
            is_approved: false,
            old_stream: None,
            outcome: None,
            giving_way: GivingWay::default(),
        }
    }

    pub fn head(&self) -> &RequestHeader {
        self.client.head()
    }

    /// The capabilities that bind this outbound call now.
    pub fn in_force(&mut self) -> Arc<Snapshot> {
        let gate = self.gate;
        let is_traced = gate.policy.agent.attribution == Attribution::Trace;
        let picked = is_traced.then(|| gate.traces.of(&self.head().headers)).flatten();
        let mut snapshot = picked.map_or_else(|| gate.in_force.now(), Arc::new).under(&gate.policy);
        self.info.in_force.clone_from(&snapshot.grants);
        let peers = &self.giving_way.peers;
        if !peers.is_empty() && snapshot.grants.iter().any(|grant| !peers.contains(&grant.peer)) {
            for grant in Arc::make_mut(&mut snapshot)
                .grants
                .iter_mut()
                .filter(|grant| peers.contains(&grant.peer))
            {
                *grant = Arc::new(grant.giving_way());
            }
        }
        snapshot
    }

    /// Reads what a request asks for, if it is in a protocol that is judged by its body.
    pub async fn read_rpc(
        &mut self,
        protocol: Option<Protocol>,
        call: &mut Call,
    ) -> Result<(), Failure> {
        // Under a mandate, what shows itself to be a negotiation is taken for one.
        let mandate = self.gate.policy.mandate.as_ref();
        let shown =
            mandate.and_then(|_| commerce::recognise(call.url.path.as_str(), &self.head().headers));
        let protocol = protocol.filter(|named| named.is_commerce()).or(shown).or(protocol);
        let Some(protocol) = protocol.filter(|_| call.rpc.is_none()) else {
            return Ok(());
        };
        self.info.protocol = Some(protocol);
        if is_websocket(self.head()) || is_grpc(self.head()) {
            let detail = format!("the gate reads {protocol} over plain HTTP only");
            return Err(Code::OutOfScope.because(detail).into());
        }
        if !call.overrides.is_empty() {
            return Err(Code::Malformed
                .because(format!("{protocol} takes no method override"))
                .into());
        }
        let limit = if protocol.is_commerce() { commerce::MAX_MESSAGE } else { MAX_BODY };
        let body = self.client.read_body_to_parse(limit).await?;
        let path = call.url.path.segments();
        let path = path.ok_or_else(|| Code::Malformed.because("the path is ambiguous"))?;
        let (method, headers) = (call.method.clone(), self.head().headers.clone());
        let parse = move |text: Bytes| Rpc::parse(protocol, &method, &path, &headers, &text);
        let body = Body { bytes: body, limit, stays_parsed: protocol.is_commerce() };
        call.rpc = Some(Arc::new(body::parse(&mut self.client, body, parse).await?));
        if let Some(logged) = &mut self.info.call {
            logged.rpc.clone_from(&call.rpc);
        }
        Ok(())
    }
}
