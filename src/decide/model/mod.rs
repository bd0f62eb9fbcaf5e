//! Model calls: what the provider may do for the agent, what a call can cost, and what it did.

mod charge;
mod pricing;
mod reach;

pub use charge::Outcome;
pub use pricing::RequestTraits;

use super::{Clearance, Kind, Lane};
use crate::atn::Time;
use crate::policy::{Policy, PriceBook, Rule, ToolAllowance, Unpriced};
use crate::wire::model::{Api, Endpoint, Provider, Target};

/// A call to an endpoint that takes a prompt.
#[derive(Clone)]
pub struct ModelCall<'a> {
    pub target: Target,
    /// Whether the endpoint costs nothing, and is judged only for what the provider would fetch.
    pub is_free: bool,
    /// Whether only its path suggests a model, so that its body has yet to bear that out.
    pub is_guess: bool,
    /// Whether it goes to one of the agent's own parts, whose models are likely to cost nothing.
    is_internal: bool,
    regional: Option<u64>,
    policy: &'a Policy,
    rule: Option<&'a Rule>,
}

impl<'a> ModelCall<'a> {
    pub(super) fn lane(
        policy: &'a Policy,
        endpoint: Endpoint,
        api: Option<Api>,
        rule: Option<&'a Rule>,
        clearance: &Clearance,
    ) -> Lane<'a> {
        let (format, model, is_free) = match endpoint {
            Endpoint::Metered { format, model } => (format, model, false),
            Endpoint::Counting(format) => (format, None, true),
            _ => return Lane::Plain,
        };
        let host = &clearance.call.url.origin.host;
        let provider = Provider::serving(host, api.unwrap_or(format.api()));
        Lane::Model(Self {
            target: Target { format, model, provider },
            is_free,
            is_guess: api.is_none(),
            is_internal: api.is_none() && clearance.kind == Kind::Internal,
            regional: provider.regional_surcharge(host),
            policy,
            rule,
        })
    }

    fn price_book(&self, now: Time) -> PriceBook<'a> {
        let egress = &self.policy.egress;
        PriceBook {
            table: self.policy.price_table(),
            stated: [self.rule.map(|rule| &rule.prices), Some(&egress.prices)],
            provider: self.target.provider,
            regional: self.regional,
            assumes: egress.unpriced == Unpriced::Assume,
            day: now.date(),
        }
    }

    fn tool_allowance(&self) -> Option<ToolAllowance> {
        self.rule.and_then(|rule| rule.provider_tools).or(self.policy.egress.provider_tools)
    }
}
