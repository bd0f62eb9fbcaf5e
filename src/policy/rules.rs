//! A list of destination rules, indexed by host so that its length does not slow a lookup.

use std::collections::HashMap;

use super::Rule;
use crate::atn::url::{Host, HostPattern};

#[derive(Default)]
pub struct Rules {
    rules: Vec<Rule>,
    /// Positions by exact name and by suffix. A suffix starts with a dot, so they cannot clash.
    by_name: HashMap<String, Vec<usize>>,
    has_suffixes: bool,
    has_path_terms: bool,
    networks: Vec<usize>,
}

impl Rules {
    pub fn new(rules: Vec<Rule>) -> Self {
        let mut all = Self::default();
        rules.into_iter().for_each(|rule| all.push(rule));
        all
    }

    pub(super) fn push(&mut self, rule: Rule) {
        self.has_suffixes |= matches!(rule.to.host(), HostPattern::Suffix(_));
        self.has_path_terms |= rule.has_terms() && rule.to.names_path();
        for host in rule.to.hosts() {
            let positions = match host {
                HostPattern::Name(name) | HostPattern::Suffix(name) => {
                    self.by_name.entry(name.clone()).or_default()
                }
                HostPattern::Network(_) => &mut self.networks,
            };
            positions.push(self.rules.len());
        }
        self.rules.push(rule);
    }

    /// Changes each rule, and indexes them again.
    pub(super) fn edit(&mut self, change: impl FnOnce(&mut [Rule])) {
        let mut rules = std::mem::take(self).rules;
        change(&mut rules);
        *self = Self::new(rules);
    }

    pub(super) fn into_all(self) -> Vec<Rule> {
        self.rules
    }

    pub fn all(&self) -> &[Rule] {
        &self.rules
    }

    /// Whether any rule sets terms for a path.
    pub fn has_path_terms(&self) -> bool {
        self.has_path_terms
    }

    pub fn has_networks(&self) -> bool {
        !self.networks.is_empty()
    }

    /// The earliest rule for this host that `accept`s.
    pub fn first(&self, host: &Host, accept: impl Fn(&Rule) -> bool) -> Option<&Rule> {
        let first_of =
            |positions: &Vec<usize>| positions.iter().copied().find(|&at| accept(&self.rules[at]));
        let position = match host {
            Host::Ip(_) => first_of(&self.networks),
            Host::Name(name) if !self.has_suffixes => self.by_name.get(&**name).and_then(first_of),
            Host::Name(name) => {
                let suffixes = name.match_indices('.').map(|(at, _)| &name[at..]);
                let lists = suffixes.chain([&**name]).filter_map(|key| self.by_name.get(key));
                lists.filter_map(first_of).min()
            }
        };
        position.map(|at| &self.rules[at])
    }
}
