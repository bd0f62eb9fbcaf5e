//! Who negotiates with whom, as one request shows it.

use std::sync::Arc;

use super::evidence::DealLog;
use crate::atn::Capability;
use crate::atn::url::Origin;
use crate::decide::Code;
use crate::gate::context::RequestContext;
use crate::gate::state::Gate;
use crate::jose::{Digest, json};
use crate::net::Failure;
use crate::wire::Protocol;
use crate::wire::commerce::Request;
use crate::wire::rpc::Rpc;

pub struct Negotiation<'a> {
    pub gate: Arc<Gate>,
    pub protocol: Protocol,
    pub request: &'a Request,
    /// Whether our agent hosts the deal, so that its word is in the replies.
    pub is_host: bool,
    /// The origin that is called, or the peer that calls. Nobody else finds this deal.
    pub counterpart: String,
    pub origin: Origin,
    pub session: Option<&'a [Capability]>,
}

impl<'a> Negotiation<'a> {
    pub fn new(
        ctx: &RequestContext,
        rpc: &'a Rpc,
        origin: Origin,
        session: Option<&'a [Capability]>,
    ) -> Result<Self, Failure> {
        let (protocol, is_host) = (rpc.protocol, ctx.info.is_inbound());
        let unknown = || Code::OutOfScope.because(format!("{protocol} has no such endpoint"));
        let counterpart = match (is_host, &ctx.info.peer) {
            (true, Some(peer)) => peer.to_string(),
            (true, None) => "a caller without a session".into(),
            (false, _) => origin.to_string(),
        };
        let request = rpc.deal.as_ref().ok_or_else(unknown)?;
        Ok(Self {
            gate: ctx.gate.clone(),
            protocol,
            request,
            is_host,
            counterpart,
            origin,
            session,
        })
    }

    pub(super) fn log(&self) -> DealLog<'_> {
        let Self { protocol, is_host, .. } = *self;
        DealLog { gate: &self.gate, protocol, counterpart: &self.counterpart, is_host }
    }

    /// Where the store keeps the deal.
    pub fn key(&self, id: &str) -> Digest {
        let place = (self.protocol, self.is_host, &self.counterpart, &self.request.base, id);
        Digest::of(json::canonical(&place))
    }
}
