//! Holds a policy's `egress` to a ceiling's.

use super::NAMESPACE_ACCOUNT;
use crate::atn::ExternalCalls;
use crate::atn::url::{Destination, HostPattern};
use crate::policy::egress::well_known_api;
use crate::policy::{Allowance, Egress, Rule, Rules};
use crate::wire::model::Api;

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
    // Terms for a path bind wherever their rule stands.
    let for_paths: Vec<_> = own.allow.all().iter().map(|rule| rule.to.clone()).collect();
    for (list, rules) in [
        (List::Models, &mut own.models),
        (List::Internal, &mut own.internal),
        (List::Allow, &mut own.allow),
    ] {
        let mut outcome = Ok(());
        rules.edit(|rules| {
            outcome = rules.iter_mut().try_for_each(|rule| {
                // Of two lists of tools, the earlier would count.
                let gives_way = list == List::Allow && rule.tools.is_none();
                let is_restated = |most: &Rule| {
                    earlier.iter().any(|listed: &Destination| listed.covers(&most.to))
                        || (gives_way
                            && most.tools.is_some()
                            && most.to.names_path()
                            && for_paths.contains(&most.to))
                };
                bind_rule(&ceiling, list, rule, is_restated)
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

/// `is_restated` says whether another rule of the policy's takes the calls of one of the ceiling's.
fn bind_rule(
    ceiling: &Egress,
    list: List,
    rule: &mut Rule,
    is_restated: impl Fn(&Rule) -> bool,
) -> Result<(), String> {
    let cover = covering(ceiling, list, rule)?;
    // Only a host's exact name opens a private address.
    let names_host = |most: &Rule| !matches!(most.to.host(), HostPattern::Suffix(_));
    rule.is_public_only |=
        !cover.is_some_and(|(list, most)| list == List::Internal || names_host(most));
    // A server of the author's choosing could name any host for its login.
    rule.may_name_logins =
        cover.is_some_and(|(_, most)| most.protocol.is_some() && names_host(most));
    if !rule.inspect && cover.is_some_and(|(list, most)| list != List::Internal && most.inspect) {
        return Err("has inspect: false, and the ceiling's rule does not".into());
    }
    if !ceiling.budgets.is_empty() {
        check_metered(ceiling, list, rule, cover.map(|(_, most)| most))?;
    }
    // As between the ceiling's own rules, the first that covers it sets the prices.
    let (covering, others): (Vec<_>, Vec<_>) =
        with_terms(ceiling).partition(|most| most.to.covers(&rule.to));
    for most in others.into_iter().chain(covering.into_iter().rev()) {
        // The nearer of two rules may win by another spelling, however they are ordered.
        let lies_within = most.to.covers_host_of(&rule.to) && most.to.may_hold_path_of(&rule.to);
        if most.to.shares_server_with(&rule.to) && (lies_within || !is_restated(most)) {
            inherit(rule, list, most, cover.and_then(|(_, cover)| cover.api))?;
        }
    }
    Ok(())
}

/// Refuses what would let a model's work pass the namespace's budget by.
fn check_metered(
    ceiling: &Egress,
    list: List,
    rule: &Rule,
    cover: Option<&Rule>,
) -> Result<(), String> {
    let is_copied = |most: &Rule| {
        (rule.prices.is_empty() || rule.prices == most.prices)
            && (rule.provider_tools.is_none() || rule.provider_tools == most.provider_tools)
    };
    if (!rule.prices.is_empty() || rule.provider_tools.is_some()) && !cover.is_some_and(is_copied) {
        return Err("sets prices, which under the namespace's budget only the ceiling may".into());
    }
    if well_known_api(rule.to.host()).is_some_and(|api| rule.api != Some(api))
        && cover.is_none_or(|most| most.api != rule.api)
    {
        return Err("names another api than its provider's".into());
    }
    // Either would let an endpoint through that the gate cannot meter.
    let vouches = list == List::Allow && (rule.to.names_path() || rule.cost.is_some());
    let may_be_provider = rule.api.is_some()
        || matches!(rule.to.host(), HostPattern::Suffix(_))
        || with_terms(ceiling)
            .any(|most| most.api.is_some() && most.to.shares_server_with(&rule.to));
    let is_vouched = |most: &Rule| {
        (most.to.names_path() || !rule.to.names_path())
            && (rule.cost.is_none() || most.cost.is_some())
    };
    match vouches && may_be_provider && !cover.is_some_and(is_vouched) {
        true => Err("could open a provider's endpoint unmetered, so the ceiling must name its path or its cost too".into()),
        false => Ok(()),
    }
}

/// The narrowest rule of the ceiling's that `rule` lies within. There is none if only
/// `external_calls: free` does.
fn covering<'c>(
    ceiling: &'c Egress,
    list: List,
    rule: &Rule,
) -> Result<Option<(List, &'c Rule)>, String> {
    let within = |list, rules: &'c Rules| {
        let covers = rules.all().iter().filter(|most| most.to.covers(&rule.to));
        let narrower =
            |one: &'c Rule, other: &'c Rule| if other.to.covers(&one.to) { one } else { other };
        Some((list, covers.reduce(narrower)?))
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

/// Gives a rule the terms of one of the ceiling's for the same server. `own_api` is what the ceiling
/// says of the rule itself.
fn inherit(rule: &mut Rule, list: List, most: &Rule, own_api: Option<Api>) -> Result<(), String> {
    let clash = |what: &str| Err(format!("{what} the ceiling's {}", most.name));
    if list == List::Internal || !rule.inspect {
        return clash("would hide the calls of");
    }
    // Its terms, such as a cheap model's prices, are not for other hosts.
    if !most.to.covers_host_of(&rule.to) {
        return clash("must come after a rule of its own for");
    }
    let shares_path = most.to.may_hold_path_of(&rule.to) || rule.to.may_hold_path_of(&most.to);
    if most.api.is_some() && (shares_path || own_api.is_none()) {
        if rule.api.is_some_and(|api| Some(api) != most.api) {
            return clash("names another api than");
        }
        rule.api = most.api;
        if !most.prices.is_empty() {
            rule.prices = most.prices.clone();
        }
        rule.provider_tools = most.provider_tools.or(rule.provider_tools);
    }
    if !shares_path {
        return Ok(());
    }
    rule.cost = rule.cost.max(most.cost);
    if most.protocol.is_some() {
        if list == List::Models
            || rule.protocol.is_some_and(|protocol| Some(protocol) != most.protocol)
        {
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
