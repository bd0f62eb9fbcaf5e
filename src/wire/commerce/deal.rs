//! One negotiation, whichever protocol it speaks.

use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::{Findings, Reply, Request, Table, Violation, a2cn, oap};
use crate::atn::Time;
use crate::wire::Protocol;

#[derive(Clone, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Deal {
    A2cn(Box<a2cn::Session>),
    Oap(Box<oap::Negotiation>),
}

impl Deal {
    /// Checks a request that opens a deal, or that concerns none.
    pub fn check_outside(
        protocol: Protocol,
        request: &Request,
        found: &mut Findings,
    ) -> Result<(), Violation> {
        match protocol {
            Protocol::A2cn => a2cn::check_outside(request, found),
            _ => oap::check_outside(request),
        }
    }

    /// The deal that a request opened, by its successful reply. `bounds` are for OAP.
    pub fn open(
        protocol: Protocol,
        request: &Request,
        reply: &Value,
        bounds: oap::Bounds,
        now: Time,
    ) -> Result<Self, Violation> {
        Ok(match protocol {
            Protocol::A2cn => Self::A2cn(a2cn::Session::open(request, reply, now)?.into()),
            _ => Self::Oap(oap::Negotiation::open(request, reply, bounds)?.into()),
        })
    }

    pub fn request(&mut self, request: &Request, found: &mut Findings) -> Result<(), Violation> {
        match self {
            Self::A2cn(session) => session.request(request, found),
            Self::Oap(negotiation) => negotiation.request(request, found),
        }
    }

    pub fn reply(
        &mut self,
        request: &Request,
        reply: &Reply,
        found: &mut Findings,
    ) -> Result<(), Violation> {
        match self {
            Self::A2cn(session) => session.reply(request, reply, found),
            Self::Oap(negotiation) => negotiation.reply(request, reply, found),
        }
    }

    pub fn table(&self) -> &Table {
        match self {
            Self::A2cn(session) => &session.table,
            Self::Oap(negotiation) => &negotiation.table,
        }
    }
}
