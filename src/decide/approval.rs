//! Which of the agent's own calls wait for an approver.

use super::outbound::find;
use super::{Call, Code, Refusal, Scope};
use crate::atn::url::Origin;
use crate::policy::{Rule, Rules};
use crate::wire::rpc::Intent;

impl<'a> Scope<'a> {
    /// The rule that has this call wait, if one does.
    pub fn approval_rule(self, call: &Call) -> Option<&'a Rule> {
        let is_asked_for = |rule: &Rule| {
            let names_tool = |intent: &Intent| matches!(intent, Intent::CallTool(name) if rule.approve.iter().any(|tool| tool.matches(name)));
            // A body that has not been read as MCP may call any tool.
            let may_call_one = call
                .rpc
                .as_ref()
                .map_or(!call.method.is_safe(), |rpc| rpc.intents.iter().any(names_tool));
            rule.needs_approval || may_call_one
        };
        (self.rule_that_may_ask(call, is_asked_for))
            .or_else(|| call.as_overridden().find_map(|other| self.approval_rule(&other)))
    }

    /// Such a rule binds each spelling of its path, whichever list lets the call through. Only an
    /// earlier and narrower rule of its own list makes an exception.
    pub(super) fn rule_that_may_ask(
        self,
        call: &Call,
        accept: impl Fn(&Rule) -> bool,
    ) -> Option<&'a Rule> {
        let egress = &self.policy.egress;
        let search = |rules: &'a Rules| {
            let first = find(rules, call);
            let is_excepted = |rule: &Rule| {
                first.is_some_and(|first| rule.to.covers(&first.to) && !first.to.covers(&rule.to))
            };
            rules.first(&call.url.origin.host, |rule| {
                rule.may_ask()
                    && (rule.to.matches_loosely(&call.method, &call.url)
                        || (rule.protocol.is_some() && rule.to.is_extended_by(&call.url)))
                    && !is_excepted(rule)
                    && accept(rule)
            })
        };
        egress.has_approvals.then(|| search(&egress.allow).or_else(|| search(&egress.models)))?
    }

    /// For a tunnel, in which the gate could not tell one call from another.
    pub(super) fn check_needs_no_approval(self, origin: &Origin) -> Result<(), Refusal> {
        let asks = |rule: &Rule| rule.may_ask() && rule.to.reaches(&origin.host, origin.port);
        let egress = &self.policy.egress;
        match [&egress.allow, &egress.models]
            .iter()
            .find_map(|rules| rules.first(&origin.host, asks))
        {
            Some(rule) => {
                Err(Code::OutOfScope.because(format!("{} needs to see each request", rule.name)))
            }
            None => Ok(()),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::policy::tests::parse;

    #[test]
    fn no_wider_rule_and_no_spelling_avoids_an_approval() {
        let approver = crate::jose::did::of(&crate::jose::PrivateKey::generate().public());
        let pay = "{to: a.test/pay, approval: required}";
        for (egress, request, is_held) in [
            (format!("allow: [{pay}]"), "POST /pay", true),
            (format!("allow: [a.test, {pay}]"), "POST /pay", true),
            (format!("allow: [a.test, {pay}]"), "POST //PAY/", true),
            (format!("allow: [a.test, {pay}]"), "POST /other", false),
            (format!("internal: [a.test], allow: [{pay}]"), "POST /pay", true),
            ("allow: ['*.test', {to: a.test, approval: required}]".into(), "GET /", true),
            ("allow: [GET a.test, {to: a.test, approval: required}]".into(), "GET /", false),
            ("allow: [GET a.test, {to: a.test, approval: required}]".into(), "PUT /", true),
            ("allow: [{to: a.test, approval: optional}]".into(), "PUT /", false),
            ("allow: ['*.test', {to: a.test, api: mcp, approve: [x]}]".into(), "POST /", true),
            (
                "models: [{to: a.test, api: openai, approval: required}]".into(),
                "POST /v1/responses",
                true,
            ),
        ] {
            let policy =
                parse(&format!("approvers: ['{approver}']\negress: {{{egress}}}")).unwrap();
            let (method, path) = request.split_once(' ').unwrap();
            let call = Call::new(
                method.parse().unwrap(),
                format!("https://a.test{path}").parse().unwrap(),
            );
            let rule = Scope { policy: &policy, in_force: &[] }.approval_rule(&call);
            assert_eq!(rule.is_some(), is_held, "{egress}: {request}");
        }
    }
}
