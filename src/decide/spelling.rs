//! Which rule a call falls under, however its path is spelled.

use std::cell::Cell;

use super::outbound::find;
use super::{Call, Clearance, Scope};
use crate::atn::ExternalCalls;
use crate::atn::url::{Destination, Origin};
use crate::policy::Rule;
use crate::wire::model::Provider;

impl<'a> Scope<'a> {
    /// Whether anything that binds a call to this origin depends on its path.
    pub fn reads_paths_at(self, origin: &Origin) -> bool {
        let egress = &self.policy.egress;
        let names_path =
            |to: &Destination| to.names_path() && to.reaches(&origin.host, origin.port);
        let reads = |rule: &Rule| {
            names_path(&rule.to)
                || ((rule.api.is_some() || rule.protocol.is_some())
                    && rule.to.reaches(&origin.host, origin.port))
        };
        let lists = [&egress.allow, &egress.deny, &egress.models, &egress.internal];
        let mut in_sessions = self.in_force.iter().flat_map(|grant| {
            grant
                .capability
                .conditions
                .destinations
                .iter()
                .flatten()
                .chain(&grant.schema_destinations)
        });
        self.policy.mandate.is_some()
            || self.policy.peers.origin_for(origin).is_some()
            || Provider::at(&origin.host).is_some()
            || lists.iter().any(|rules| rules.first(&origin.host, reads).is_some())
            || in_sessions.any(names_path)
    }

    /// The rule of `egress.allow` for a call. A rule with terms for a path binds each spelling of
    /// that path, and a plainer rule that also lets the call through does not void it.
    pub(super) fn allow_rule(self, call: &Call) -> Option<&'a Rule> {
        let Some(first) = find(&self.policy.egress.allow, call) else {
            let is_free = self.policy.egress.external_calls == ExternalCalls::Free;
            return self.terms_for(call).filter(|_| is_free);
        };
        let prevails = |terms: &&Rule| {
            let lies_below = first
                .to
                .path_stem()
                .is_some_and(|stem| terms.to.is_extended_by(&call.url.origin.at(stem.clone())));
            let is_exception =
                !first.to.covers(&terms.to) && (terms.to.covers(&first.to) || lies_below);
            let is_stricter = match (terms.protocol, &terms.tools) {
                // Of two lists of tools for the very path, the earlier counts.
                (_, Some(_)) => first.tools.is_none() || !terms.to.matches(&call.method, &call.url),
                (Some(_), None) => first.protocol.is_none(),
                (None, None) => !first.has_terms() && first.secret.is_none(),
            };
            is_stricter && !is_exception
        };
        self.terms_for(call).filter(prevails).or(Some(first))
    }

    /// The rule that sets terms for the call's path: the nearest with `tools`, or else the first.
    pub(super) fn terms_for(self, call: &Call) -> Option<&'a Rule> {
        let (allow, Call { method, url, .. }) = (&self.policy.egress.allow, call);
        if !allow.has_path_terms() || call.is_tunnel() {
            return None;
        }
        let nearness = |rule: &Rule| {
            let stem = rule.tools.as_ref().and(rule.to.path_stem())?;
            let is_loose = rule.to.matches_loosely(method, url);
            (is_loose || (method == "POST" && rule.to.is_extended_by(url)))
                .then(|| (stem.loosely().len(), is_loose, rule.to.matches(method, url)))
        };
        let nearest = Cell::new(None);
        allow.first(&url.origin.host, |rule| {
            nearest.set(nearest.get().max(nearness(rule)));
            false
        });
        allow.first(&url.origin.host, |rule| match nearest.get() {
            None => {
                rule.has_terms() && rule.to.names_path() && rule.to.matches_loosely(method, url)
            }
            nearest => nearness(rule) == nearest,
        })
    }

    /// For a call that a protocol's rule has taken from the one that matched it first.
    pub(super) fn add_terms_of_wider_rule(self, clearance: &mut Clearance<'a>, rule: &'a Rule) {
        let call = &clearance.call;
        if !rule.to.matches_loosely(&call.method, &call.url) {
            clearance.secret = None;
        }
        if let Some(wider) =
            find(&self.policy.egress.allow, call).filter(|first| !std::ptr::eq(*first, rule))
        {
            clearance.secret = clearance.secret.or(wider.secret.as_ref());
            clearance.fee = clearance.fee.max(wider.cost);
            clearance.throttles.extend(self.rate_of(wider));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::policy::tests::parse;

    #[test]
    fn the_nearest_list_of_tools_binds() {
        // `!` marks a rule with `tools`, and `$` one with a rate.
        for (rules, path, chosen) in [
            (&["a.test/api/*$", "a.test/api/mcp!"][..], "/api/mcp", 1),
            (&["a.test/mcp!", "a.test/mcp/ro!", "a.test"], "/mcp/ro/", 1),
            (&["a.test/mcp!", "a.test/mcp/ro!", "a.test"], "/mcp/ro/x", 1),
            (&["a.test/mcp/*!", "a.test/mcp!"], "/mcp", 1),
            (&["a.test/mcp/*!", "a.test/mcp/x!"], "/mcp/x", 0),
            (&["a.test/mcp/admin!", "a.test/mcp/*!"], "/mcp/ADMIN", 0),
            (&["a.test/api/mcp!", "POST a.test/api/*"], "/api/mcp.json", 0),
            (&["a.test/api/mcp!", "https://a.test/api/*"], "/api/mcp/x", 0),
            (&["a.test/mcp!", "a.test/mcp/upload"], "/mcp/upload", 1),
            (&["a.test/mcp!", "a.test"], "/mcpanel", 1),
        ] {
            let written = |rule: &&str| match rule.split_at(rule.len() - 1) {
                (to, "!") => format!("{{to: '{to}', api: mcp, tools: []}}"),
                (to, "$") => format!("{{to: '{to}', rate_limit: 1/min}}"),
                _ => format!("'{rule}'"),
            };
            let allow = rules.iter().map(written).collect::<Vec<_>>().join(", ");
            let policy = parse(&format!("egress: {{allow: [{allow}]}}")).unwrap();
            let call =
                Call::new(http::Method::POST, format!("https://a.test{path}").parse().unwrap());
            let rule = Scope { policy: &policy, in_force: &[] }.allow_rule(&call).unwrap();
            assert_eq!(rule.name, policy.egress.allow.all()[chosen].name, "{rules:?} {path}");
        }
    }
}
