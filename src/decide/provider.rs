//! Calls to a model's host, by whichever rule they come: each is metered, refused, or noted as not
//! metered.

use super::outbound::reach_of;
use super::session::check_effect;
use super::{Call, Clearance, Code, Kind, Lane, ModelCall, Notice, Refusal, Remedy, Scope, Tunnel};
use crate::atn::{Effect, ExternalCalls};
use crate::policy::{Rule, Rules};
use crate::wire::model::{Api, Endpoint, Provider};

impl<'a> Scope<'a> {
    /// For a call that a rule of `egress.models` matches.
    pub(super) fn to_model(
        self,
        clearance: &mut Clearance<'a>,
        rule: &'a Rule,
    ) -> Result<(), Refusal> {
        let call = &clearance.call;
        let endpoint = endpoint_of(rule.api, call);
        if !endpoint.is_priced() {
            return self.to_other_endpoint(clearance, rule, &endpoint);
        }
        self.check_residency(rule.region.as_ref(), &rule.name)?;
        if endpoint == Endpoint::Free
            && !call.method.is_safe()
            && !call.url.path.as_str().ends_with("/show")
        {
            // It costs nothing, but it deletes or cancels.
            let check = |grant: &std::sync::Arc<super::Grant>| {
                check_effect(&grant.capability, Effect::of(&call.method), || grant.cite())
            };
            self.in_force.iter().try_for_each(check)?;
        }
        let terms = self.terms_for(call);
        clearance.kind = Kind::Model;
        self.apply(clearance, rule);
        clearance.fee = clearance.fee.filter(|_| matches!(endpoint, Endpoint::Metered { .. }));
        if let Some(terms) = terms {
            self.apply_price_and_rate(clearance, terms);
        }
        clearance.lane = ModelCall::lane(self.policy, endpoint, rule.api, Some(rule), clearance);
        Ok(())
    }

    /// Being a model does not open a host's other endpoints. `egress.allow` has to.
    fn to_other_endpoint(
        self,
        clearance: &mut Clearance<'a>,
        model: &'a Rule,
        endpoint: &Endpoint,
    ) -> Result<(), Refusal> {
        let call = &clearance.call;
        if self.allow_rule(call).is_some() {
            let is_named = self.is_named_by_path(call);
            self.to_external(clearance)?;
            clearance.secret = clearance.secret.or(model.secret.as_ref().filter(|_| is_named));
            return Ok(());
        }
        let refusal = self.refuse_endpoint(call, endpoint);
        if !self.in_force.is_empty() {
            return Err(refusal.remedied_by(None));
        }
        clearance.standing(Err(refusal))?;
        (clearance.reach, clearance.secret) = (reach_of(&model.to), model.secret.as_ref());
        note_unmetered(clearance, endpoint);
        Ok(())
    }

    /// For a call that another list lets through. `rule` is that of `egress.allow`, if one does.
    pub(super) fn meter_however_reached(
        self,
        clearance: &mut Clearance<'a>,
        rule: Option<&'a Rule>,
    ) -> Result<(), Refusal> {
        let call = &clearance.call;
        let speaker = self.rule_with_api(call, rule);
        let api = self.api_at(call, speaker);
        let endpoint = endpoint_of(api, call);
        if endpoint.is_priced() {
            clearance.lane = ModelCall::lane(self.policy, endpoint, api, speaker, clearance);
            return Ok(());
        }
        let is_vouched = clearance.fee.is_some() || self.is_named_by_path(call);
        if self.is_barred_by_budgets(call, api, &endpoint, is_vouched) && clearance.fee.is_none() {
            let refusal = self.refuse_endpoint(call, &endpoint);
            clearance.unbounded(&self.budgets(), |_| true, refusal)?;
        }
        if api.is_some() || endpoint != Endpoint::Unknown {
            note_unmetered(clearance, &endpoint);
        }
        Ok(())
    }

    /// Whether a budget rules out a call to an endpoint that has no price. `is_vouched` says that a
    /// rule names its path.
    fn is_barred_by_budgets(
        self,
        call: &Call,
        api: Option<Api>,
        endpoint: &Endpoint,
        is_vouched: bool,
    ) -> bool {
        let is_dedicated =
            || Provider::at(&call.url.origin.host).is_none_or(|provider| !provider.shares_hosts);
        match endpoint {
            // These could be metered if they were made another way, so no rule lets them off.
            Endpoint::Socket | Endpoint::Disguised => true,
            _ if is_vouched || api.is_none() => false,
            Endpoint::Unpriced(_) => true,
            _ => !call.method.is_safe() && is_dedicated(),
        }
    }

    fn is_named_by_path(self, call: &Call) -> bool {
        let names_it =
            |rule: &Rule| rule.to.names_path() && rule.to.matches(&call.method, &call.url);
        self.policy.egress.allow.first(&call.url.origin.host, names_it).is_some()
    }

    fn has_budget(self) -> bool {
        !self.budgets().is_empty()
    }

    fn refuse_endpoint(self, call: &Call, endpoint: &Endpoint) -> Refusal {
        let place = format!("{} {}", call.method, call.url);
        let (detail, has_remedy) = match endpoint {
            Endpoint::Socket => (
                format!(
                    "{place} is a WebSocket, which the gate does not meter; clients then use HTTP, which it does"
                ),
                false,
            ),
            Endpoint::Disguised => (
                format!("{place} spells a model's endpoint so that servers read it differently"),
                false,
            ),
            Endpoint::Unpriced(what) => (
                format!(
                    "{place} is not an endpoint that the gate can meter, since it cannot price {what}; to let it \
                     through, name its path in egress.allow, with a cost_usd for each call"
                ),
                // A bare rule would let it spend past the budget.
                !self.has_budget(),
            ),
            _ => (
                format!(
                    "{place} is not an endpoint that the gate can meter; to let it through, name its path in egress.allow"
                ),
                true,
            ),
        };
        let may_allow = has_remedy
            && self.policy.egress.external_calls != ExternalCalls::Forbidden
            && self.terms_for(call).is_none();
        Code::Unmeterable
            .because(detail)
            .remedied_by(Remedy::allow_path(call).filter(|_| may_allow))
    }

    /// What would list a call that `egress.allow` does not, if the call would pass then.
    pub(super) fn remedy_for_unlisted(self, call: &Call) -> Option<Remedy> {
        if call.is_tunnel() {
            return Tunnel::remedy_for_raw(self.policy, &call.url.origin);
        }
        // Another spelling of a path that has terms would answer to them, unread as it is.
        if self.terms_for(call).is_some() {
            return None;
        }
        let api = self.api_at(call, self.rule_with_api(call, None));
        let endpoint = endpoint_of(api, call);
        let spends_unseen = matches!(endpoint, Endpoint::Unpriced(_));
        match self.has_budget()
            && !endpoint.is_priced()
            && (spends_unseen || self.is_barred_by_budgets(call, api, &endpoint, false))
        {
            true => self.refuse_endpoint(call, &endpoint).remedies.first().cloned(),
            false => Some(Remedy::allow_host(call)),
        }
    }

    /// The model API whose SDK is likely to read a refusal of this call.
    pub fn error_shape(self, call: &Call) -> Option<Api> {
        let api = self.api_at(call, self.rule_with_api(call, None))?;
        match endpoint_of(Some(api), call) {
            Endpoint::Metered { format, .. } | Endpoint::Counting(format)
                if api != Api::Bedrock =>
            {
                Some(format.api())
            }
            _ => Some(api),
        }
    }

    /// The rule that says which API a call's host speaks, and at what prices: the call's own, or
    /// else another for its host.
    fn rule_with_api(self, call: &Call, rule: Option<&'a Rule>) -> Option<&'a Rule> {
        let (egress, origin) = (&self.policy.egress, &call.url.origin);
        let speaks = |rule: &Rule| rule.api.is_some() && rule.to.reaches(&origin.host, origin.port);
        let listed = |rules: &'a Rules| rules.first(&origin.host, speaks);
        (rule.filter(|rule| rule.api.is_some()))
            .or_else(|| listed(&egress.models))
            .or_else(|| listed(&egress.allow))
    }

    fn api_at(self, call: &Call, rule: Option<&Rule>) -> Option<Api> {
        (rule.and_then(|rule| rule.api))
            .or_else(|| Provider::at(&call.url.origin.host).map(|provider| provider.api))
    }
}

fn endpoint_of(api: Option<Api>, call: &Call) -> Endpoint {
    let is_billed_here = || {
        let words = Provider::at(&call.url.origin.host).map_or(&[][..], |known| known.bills_for);
        words.iter().any(|word| call.url.path.loosely().to_lowercase().contains(word))
    };
    match api {
        Some(_) if call.is_tunnel() => {
            Endpoint::Unpriced("what passes in a tunnel that it does not inspect")
        }
        Some(_) if call.method == http::Method::POST && is_billed_here() => {
            Endpoint::Unpriced("a model's work")
        }
        _ => Endpoint::of(api, &call.method, &call.url.path, call.is_websocket),
    }
}

/// A rule's flat price stands in for metering.
fn note_unmetered(clearance: &mut Clearance, endpoint: &Endpoint) {
    match endpoint {
        _ if clearance.fee.is_some() => {}
        Endpoint::Unpriced(what) => clearance.notices.push(Notice::unpriced(what)),
        Endpoint::Socket => clearance.notices.push(Notice::unpriced("a WebSocket")),
        _ if !clearance.call.method.is_safe() => clearance.lane = Lane::Unknown,
        _ => {}
    }
}
