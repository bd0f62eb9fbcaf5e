//! What listing an MCP server allows besides its endpoint: an OAuth login, and the endpoint that a
//! stream of the old transport announces.

use http::Method;

use super::external::External;
use super::outbound::reach_of;
use super::{Call, Clearance, Refusal, Scope};
use crate::atn::Effect;
use crate::atn::url::{Origin, Url};
use crate::policy::Rule;
use crate::wire::Protocol;
use crate::wire::model::Endpoint;

impl<'a> Scope<'a> {
    pub fn mcp_rule_at(self, origin: &Origin) -> Option<&'a Rule> {
        let lists = |rule: &Rule| rule.protocol == Some(Protocol::Mcp) && rule.to.touches(origin);
        self.policy.egress.allow.first(&origin.host, lists)
    }

    /// A stream may not take over a path that is another rule's, another peer's or a model's.
    pub fn may_announce(self, stream: &Url, endpoint: &Url) -> bool {
        let stream_rule = self.allow_rule(&Call::new(Method::GET, stream.clone()));
        let terms = self.terms_for(&Call::new(Method::POST, endpoint.clone()));
        let peer_at =
            |url: &Url| self.policy.peers.at(&url.origin, &url.path).map(|peer| &peer.name);
        stream.origin == endpoint.origin
            && terms.is_none_or(|terms| {
                stream_rule.is_some_and(|stream_rule| {
                    std::ptr::eq(stream_rule, terms)
                        || (terms.protocol.is_none() && terms.to.covers_posts_to(&stream_rule.to))
                })
            })
            && peer_at(endpoint).is_none_or(|peer| Some(peer) == peer_at(stream))
            && !Endpoint::of(None, &Method::POST, &endpoint.path, false).is_priced()
    }

    /// The rule of the server that a call logs in to, unless another rule has a say on the call.
    pub(super) fn login_rule(self, call: &Call) -> Option<&'a Rule> {
        let rule = self.mcp_rule_at(call.login_to.as_ref()?)?;
        let is_the_same = |other: &Rule| std::ptr::eq(other, rule);
        ((rule.may_name_logins || call.login_to.as_deref() == Some(&call.url.origin))
            && self.allow_rule(call).is_none_or(is_the_same)
            && self.terms_for(call).is_none_or(is_the_same))
        .then_some(rule)
    }

    /// It gets no secret. A host that only the server has named must be a public one.
    pub(super) fn to_login(
        self,
        clearance: &mut Clearance<'a>,
        rule: &'a Rule,
    ) -> Result<(), Refusal> {
        let call = &clearance.call;
        let is_at_server = call.login_to.as_deref() == Some(&call.url.origin);
        let (effect, region) =
            (Effect::of(&call.method), rule.region.as_ref().filter(|_| is_at_server));
        let reach = External {
            place: &format_args!("{} {}", call.method, call.url),
            advice: &"",
            remedy: &|| None,
            is_listed: true,
            call: Some(call),
            effect,
            region,
        };
        self.check_reach(&reach, &mut clearance.waived)?;
        (clearance.effect, clearance.region, clearance.rule) = (Some(effect), region, &rule.name);
        if is_at_server && !rule.is_public_only {
            clearance.reach = reach_of(&rule.to);
        }
        clearance.throttles.extend(self.rate_of(rule));
        self.meter_however_reached(clearance, None)
    }
}
