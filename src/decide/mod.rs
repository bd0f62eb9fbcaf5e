//! From a policy, the scopes in force and a request, to a refusal or to what must be reserved.
//! No I/O, no clock.

mod account;
mod address;
mod approval;
mod external;
mod grant;
mod mandate;
mod mcp;
mod model;
mod notice;
mod outbound;
mod overrides;
mod provider;
mod quote;
mod refusal;
mod remedy;
mod session;
mod spelling;

use std::borrow::Cow;
use std::sync::Arc;

pub use account::{Amount, Budget, Limit, Source, Throttle, tightest_budgets};
pub use address::is_public;
pub use grant::{Grant, Terms, trust_budget};
use http::Method;
pub use mandate::{
    check_countersignature, check_deal_type, check_in_session, check_mandate, needs_person,
};
pub use model::{ModelCall, Outcome, RequestTraits};
pub use notice::{Notice, NoticeKind};
pub use outbound::{Scope, Tunnel};
pub use quote::Quote;
pub use refusal::{Code, Refusal};
pub use remedy::{Remedy, Shortfall, Widening};
pub use session::{Fit, allows_tool, check_act, check_transport, check_window, fit, inbound};

use crate::atn::url::{Host, Origin, Path, Url};
use crate::atn::{Effect, Region, Usd};
use crate::policy::{HeldKey, Peer, Policy, Secret};
use crate::wire::model::Api;
use crate::wire::rpc::Rpc;

/// A request, as far as it has been read.
#[derive(Clone, Debug)]
pub struct Call {
    pub method: Method,
    pub url: Url,
    /// What its body asks for, where a rule or a route says that it is MCP or A2A.
    pub rpc: Option<Arc<Rpc>>,
    pub is_websocket: bool,
    /// Whether its path has no settled form, so that `url` only stands for it.
    pub has_odd_path: bool,
    /// The other methods that its server may take it for.
    pub overrides: Vec<Method>,
    /// The MCP server that it is a step of logging in to, if it is one.
    pub login_to: Option<Box<Origin>>,
    /// What the agent called a Service that `url` names in full. The server is shown this.
    pub short_name: Option<Host>,
}

impl Call {
    pub fn new(method: Method, url: Url) -> Self {
        Self {
            method,
            url,
            rpc: None,
            is_websocket: false,
            has_odd_path: false,
            overrides: Vec::new(),
            login_to: None,
            short_name: None,
        }
    }

    /// Has it judged by a Service's full name, if there is one.
    pub fn known_as(mut self, full_name: Option<Host>) -> Self {
        self.short_name = full_name.map(|full| std::mem::replace(&mut self.url.origin.host, full));
        self
    }

    /// The URL that the server is asked for.
    pub fn url_as_sent(&self) -> Cow<'_, Url> {
        let mut url = Cow::Borrowed(&self.url);
        if let Some(short) = &self.short_name {
            url.to_mut().origin.host = short.clone();
        }
        url
    }

    pub fn methods(&self) -> impl Iterator<Item = &Method> {
        std::iter::once(&self.method).chain(&self.overrides)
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
    /// An endpoint that takes a prompt. Its body has yet to be judged.
    Model(ModelCall<'a>),
    /// An endpoint of a model's host that the gate does not know. Its body may show that it spends.
    Unknown,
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
    pub notices: Vec<Notice>,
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
            notices: Vec::new(),
        }
    }

    pub fn is_to_model(&self) -> bool {
        self.kind == Kind::Model || matches!(self.lane, Lane::Model(_))
    }

    /// Clears the request by which the gate has the call's own provider count its prompt, for nothing.
    pub fn for_counting(&self, path: Path) -> Self {
        let call = Call::new(Method::POST, Url { path, ..self.call.url.clone() });
        let (throttles, budgets, notices) = Default::default();
        Self { call, throttles, budgets, notices, fee: None, ..self.clone() }
    }

    /// The keys that the gate holds for the call's origin.
    pub fn held_keys(&self) -> Vec<&'a HeldKey> {
        let all = self.policy.egress.held_keys.iter();
        all.filter(|key| key.origin == self.call.url.origin).collect()
    }
}

#[cfg(test)]
mod tests;
