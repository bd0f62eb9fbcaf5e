//! From a policy, the scopes in force and a request, to a refusal or to what must be reserved.
//! No I/O, no clock.

mod account;
mod address;
mod grant;
mod model;
mod outbound;
mod refusal;
mod session;

use std::sync::Arc;

use http::Method;

pub use account::{Amount, Budget, Limit, Source, Throttle, tightest_budgets};
pub use address::is_public;
pub use grant::{Grant, Terms};
pub use model::{Circumstances, ModelCall, Quote};
pub use outbound::{Scope, Tunnel};
pub use refusal::{Code, Refusal};
pub use session::{check_transport, find_capability, inbound};

use crate::atn::Usd;
use crate::atn::url::{Origin, Path, Url};
use crate::policy::{Peer, Policy, Secret};
use crate::wire::model::Api;

/// A request, as far as its head tells.
#[derive(Clone, Debug)]
pub struct Call {
    pub method: Method,
    pub url: Url,
}

impl Call {
    /// A tunnel whose content the gate will not see.
    pub fn tunnel(origin: &Origin) -> Self {
        Self { method: Method::CONNECT, url: origin.at(Path::root()) }
    }

    fn is_tunnel(&self) -> bool {
        self.method == Method::CONNECT
    }
}

/// What kind of place a call goes to.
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
    /// It is the agent's own server, which the egress rules do not concern.
    Agent,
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
    fn new(policy: &'a Policy, call: Call, rule: &'a str, reach: Reach) -> Self {
        Self {
            policy,
            reach,
            call,
            lane: Lane::Plain,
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
