//! Holds a policy's `egress` to a ceiling's.

use super::NAMESPACE_ACCOUNT;
use crate::atn::ExternalCalls;
use crate::atn::url::{Destination, HostPattern};
use crate::policy::egress::well_known_api;
use crate::policy::{Allowance, Egress, Rule, Rules};

#[derive(Clone, Copy, PartialEq)]
enum List {
    Models,
    Allow,
    Internal,
}

/// A pod's author chooses its approvers and its secrets, and how many rules share a rate.
pub fn check_enforceable(ceiling: &Egress) -> Result<(), String> {
    let mut rules = ceiling.allow.all().iter().chain(ceiling.models.all());
    match rules.find(|rule| rule.may_ask() || rule.secret.is_some() || rule.rate.is_some()) {
        Some(rule) => Err(format!(
            "{}: in a ceiling, a rule takes no approval, approve, secret or rate_limit",
            rule.name
        )),
        None => Ok(()),
    }
}

pub fn bind(mut ceiling: Egress, own: &mut Egress) -> Result<(), String> {
    let is_free = |egress: &Egress| egress.external_calls == ExternalCalls::Free;
    if is_free(own) && !is_free(&ceiling) {
        return Err(format!(
            "egress.external_calls is free, and the ceiling's {}",
            ceiling.external_calls
        ));
    }
    let mut earlier = Vec::new();
    for (list, rules) in [
        (List::Models, &mut own.models),
        (List::Internal, &mut own.internal),
        (List::Allow, &mut own.allow),
    ] {
        let mut outcome = Ok(());
        rules.edit(|rules| {
            outcome = rules.iter_mut().try_for_each(|rule| {
                bind_rule(&ceiling, list, rule, &earlier)
                    .map_err(|why| format!("{} {why}", rule.name))?;
                earlier.push(rule.to.clone());
                Ok::<_, String>(())
            });
        });
        outcome?;
    }
    if let Some(most) = with_terms(&ceiling)
        .find(|most| is_free(own) && !earlier.iter().any(|listed| listed.covers(&most.to)))
    {
        return Err(format!(
            "egress.external_calls is free, so it must also list the ceiling's {}",
            most.name
        ));
    }

    if let Some(Allowance { spend, .. }) = ceiling.budgets.pop() {
        (own.unpriced, own.provider_tools) = (ceiling.unpriced, ceiling.provider_tools);
        let (account, name) = (NAMESPACE_ACCOUNT.into(), "the namespace's budget");
        own.budgets.push(Allowance { account, name, spend });
    }
    own.rates.extend(ceiling.rates.pop().map(|(_, rate)| ("the ceiling's rate_limit", rate)));
    for denial in ceiling.deny.into_all() {
        own.deny.push(Rule { name: format!("the ceiling's {}", denial.name), ..denial });
    }
    Ok(())
}

fn with_terms(ceiling: &Egress) -> impl Iterator<Item = &Rule> {
    let rules = ceiling.models.all().iter().chain(ceiling.allow.all());
    rules.filter(|rule| rule.api.is_some() || rule.has_terms())
}

/// `earlier` are the policy's own patterns that a call meets first.
fn bind_rule(
    ceiling: &Egress,
    list: List,
    rule: &mut Rule,
    earlier: &[Destination],
) -> Result<(), String> {
    let cover = covering(ceiling, list, rule)?;
    // Only a host's exact name opens a private address.
    let names_host = |most: &Rule| !matches!(most.to.host(), HostPattern::Suffix(_));
    rule.is_public_only |=
        !cover.is_some_and(|(list, most)| list == List::Internal || names_host(most));
    if !rule.inspect && cover.is_some_and(|(list, most)| list != List::Internal && most.inspect) {
        return Err("has inspect: false, and the ceiling's rule does not".into());
    }

    if !ceiling.budgets.is_empty() {
        if !rule.prices.is_empty() || rule.provider_tools.is_some() {
            return Err(
                "sets prices, which under the namespace's budget only the ceiling may".into()
            );
        }
        if well_known_api(rule.to.host()).is_some_and(|api| rule.api != Some(api))
            && cover.is_none_or(|(_, most)| most.api != rule.api)
        {
            return Err("names another api than its provider's".into());
        }
        // Either would let an endpoint through that the gate cannot meter.
        let vouches = list == List::Allow && (rule.to.names_path() || rule.cost.is_some());
        let may_be_provider = rule.api.is_some()
            || with_terms(ceiling)
                .any(|most| most.api.is_some() && most.to.shares_host_with(&rule.to))
            || (matches!(rule.to.host(), HostPattern::Suffix(_)) && rule.cost.is_some());
        let is_vouched =
            |most: &Rule| most.to.names_path() && (rule.cost.is_none() || most.cost.is_some());
        if vouches && may_be_provider && !cover.is_some_and(|(_, most)| is_vouched(most)) {
            return Err(
                "opens a provider's endpoint unmetered, so the ceiling must name its path too"
                    .into(),
            );
        }
    }

    let is_met_first = |most: &Rule| earlier.iter().any(|listed| listed.covers(&most.to));
    for most in with_terms(ceiling) {
        if most.to.shares_host_with(&rule.to) && (most.to.covers(&rule.to) || !is_met_first(most)) {
            inherit(rule, list, most)?;
        }
    }
    Ok(())
}

/// The ceiling's rule that `rule` lies within. There is none if only `external_calls: free` does.
fn covering<'c>(
    ceiling: &'c Egress,
    list: List,
    rule: &Rule,
) -> Result<Option<(List, &'c Rule)>, String> {
    let within = |list, rules: &'c Rules| {
        Some((list, rules.all().iter().find(|most| most.to.covers(&rule.to))?))
    };
    let may_call_out = list != List::Internal && ceiling.external_calls != ExternalCalls::Forbidden;
    let found = (within(List::Models, &ceiling.models).filter(|_| list == List::Models))
        .or_else(|| within(List::Internal, &ceiling.internal))
        .or_else(|| within(List::Allow, &ceiling.allow).filter(|_| may_call_out));
    let is_free = may_call_out
        && ceiling.external_calls == ExternalCalls::Free
        && !matches!(rule.to.host(), HostPattern::Network(_));
    match found.is_some() || is_free {
        true => Ok(found),
        false => Err("is not within any rule of the ceiling's".into()),
    }
}

/// Gives a rule the terms of one of the ceiling's for the same host.
fn inherit(rule: &mut Rule, list: List, most: &Rule) -> Result<(), String> {
    let clash = |what: &str| Err(format!("{what} the ceiling's {}", most.name));
    if list == List::Internal || !rule.inspect {
        return clash("would hide the calls of");
    }
    if most.api.is_some() {
        if rule.api.is_some_and(|api| Some(api) != most.api) {
            return clash("names another api than");
        }
        rule.api = most.api;
        if !most.prices.is_empty() {
            rule.prices = most.prices.clone();
        }
        rule.provider_tools = most.provider_tools.or(rule.provider_tools);
    }
    if !most.to.shares_path_with(&rule.to) {
        return Ok(());
    }
    rule.cost = rule.cost.max(most.cost);
    if most.protocol.is_some() {
        if list == List::Models || rule.protocol.is_some_and(|own| Some(own) != most.protocol) {
            return clash("names another api than");
        }
        rule.protocol = most.protocol;
    }
    if let Some(listed) = &most.tools {
        let tools = rule.tools.get_or_insert_with(|| listed.clone());
        if !tools
            .iter()
            .chain(&rule.approve)
            .all(|tool| listed.iter().any(|most| most.covers(tool)))
        {
            return clash("lists more tools than");
        }
    }
    Ok(())
}
