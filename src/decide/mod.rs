//! From a policy, the scopes in force and a request, to a refusal or to what must be reserved.
//! No I/O, no clock.

mod account;
mod address;
mod external;
mod grant;
mod mandate;
mod model;
mod outbound;
mod refusal;
mod session;

use std::sync::Arc;

pub use account::{Amount, Budget, Limit, Source, Throttle, tightest_budgets};
pub use address::is_public;
pub use grant::{Grant, Terms};
use http::Method;
pub use mandate::{check_in_session, check_mandate, needs_person};
pub use model::{ModelCall, Quote, RequestTraits};
pub use outbound::{Scope, Tunnel};
pub use refusal::{Code, Refusal};
pub use session::{Fit, allows_tool, check_act, check_transport, check_window, fit, inbound};

use crate::atn::url::{Origin, Path, Url};
use crate::atn::{Effect, Region, Usd};
use crate::policy::{Peer, Policy, Secret};
use crate::wire::model::Api;
use crate::wire::rpc::Rpc;

/// A request, as far as it has been read.
#[derive(Clone, Debug)]
pub struct Call {
    pub method: Method,
    pub url: Url,
    /// What its body asks for, where a rule or a route says that it is MCP or A2A.
    pub rpc: Option<Arc<Rpc>>,
}

impl Call {
    pub fn new(method: Method, url: Url) -> Self {
        Self { method, url, rpc: None }
    }

    /// A tunnel whose content the gate will not see.
    pub fn tunnel(origin: &Origin) -> Self {
        Self::new(Method::CONNECT, origin.at(Path::root()))
    }

    fn is_tunnel(&self) -> bool {
        self.method == Method::CONNECT
    }
}

vocabulary! {
    /// What kind of place a call goes to.
    Kind {
        Agent = "agent",
        Peer = "peer",
        Model = "model",
        Internal = "internal",
        External = "external",
    }
}

/// What remains to be done before a call can leave.
#[derive(Clone)]
pub enum Lane<'a> {
    Plain,
    /// A metered endpoint. Its body has yet to be judged.
    Model(ModelCall<'a>),
    /// An ATN peer. Its session has yet to be had.
    Peer(&'a Arc<Peer>),
}

/// How the policy knows a call's host, which settles what addresses it may have.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Reach {
    /// A rule names it, so it may be private.
    Named,
    Unnamed,
}

/// A decision that passed. Only this module makes one, and nothing is dialled without one.
#[derive(Clone)]
pub struct Clearance<'a> {
    policy: &'a Policy,
    reach: Reach,
    /// Where to send the request.
    pub call: Call,
    pub lane: Lane<'a>,
    pub kind: Kind,
    /// The effect of an external call.
    pub effect: Option<Effect>,
    pub region: Option<&'a Region>,
    /// The rule that allowed it.
    pub rule: &'a str,
    pub throttles: Vec<Arc<Throttle>>,
    /// The accounts that pay for it.
    pub budgets: Vec<Arc<Budget>>,
    /// A flat price for the call.
    pub fee: Option<Usd>,
    pub secret: Option<&'a Secret>,
    /// The model API that the rule says the host speaks.
    pub api: Option<Api>,
    /// A refusal of the standing scope that `mode: observe` lets pass.
    pub waived: Option<Refusal>,
}

impl<'a> Clearance<'a> {
    fn new(policy: &'a Policy, call: Call, kind: Kind, rule: &'a str, reach: Reach) -> Self {
        Self {
            policy,
            reach,
            call,
            lane: Lane::Plain,
            kind,
            effect: None,
            region: None,
            rule,
            throttles: Vec::new(),
            budgets: Vec::new(),
            fee: None,
            secret: None,
            api: None,
            waived: None,
        }
    }
}

#[cfg(test)]
mod tests;
