//! The run's side of `watch` and `allow`: shows what goes on, and does what its owner says.

use std::sync::Arc;
use std::time::Instant;

use anyhow::{Context, Result, bail, ensure};
use parking_lot::Mutex;
use serde_json::json;

use super::recipe::Recipe;
use super::summary::Summary;
use crate::atn::url::Destination;
use crate::atn::{Usd, clip};
use crate::cli::assembly::ConfigLoader;
use crate::cli::live::messages::{Answer, BudgetView, HeldView, Reply, Request, View};
use crate::cli::scope_flags::words_for;
use crate::decide::{Code, Limit, Remedy, Scope, Widening};
use crate::gate::{Config, Core, Held};
use crate::net::tls::roots::Certificates;

/// "For the run" multiplies a budget by this.
const RAISE: u64 = 2;

pub struct Owner<'a> {
    pub recipe: &'a Recipe<'a>,
    pub core: Arc<Core>,
    pub loader: Arc<ConfigLoader>,
    pub roots: &'a Certificates,
    pub summary: &'a Mutex<Summary>,
    pub started: Instant,
    /// What has been allowed for the run, and for one call each.
    pub added: Vec<Widening>,
    pub added_once: Vec<Widening>,
}

fn describe(held: &Held) -> String {
    let url = &held.call.url;
    match held.call.method.as_str() {
        "CONNECT" => format!("TCP to {}:{}", url.origin.host, url.origin.port),
        // The log leaves a query out. The owner should know that there is one.
        method => clip(format!("{method} {url}{}", if url.query.is_some() { "?…" } else { "" })),
    }
}

impl Owner<'_> {
    pub async fn answer(&mut self, request: Request) -> Reply {
        let outcome = match request {
            Request::Look => Ok(String::new()),
            Request::Answer(id, answer) => {
                match self.core.held.list().iter().find(|held| held.id == id) {
                    Some(held) => self.settle(held, answer).await,
                    None => Err(anyhow::anyhow!("that call is no longer waiting")),
                }
            }
            Request::Allow(pattern, Answer::ForRun) => {
                self.add_rule(&pattern, Remedy::Allow { pattern: pattern.to_string() }).await
            }
            Request::Internal(pattern) => {
                self.add_rule(&pattern, Remedy::Internal { pattern: pattern.to_string() }).await
            }
            Request::Allow(pattern, answer) => self.settle_matching(&pattern, answer).await,
            Request::MaxCost(most) => self.raise(most).await,
        };
        Reply { outcome: outcome.map_err(|why| format!("{why:#}")), view: self.view().await }
    }

    /// What would let a held call pass, with a budget raised at least by `factor`.
    fn widenings_for(&self, held: &Held, factor: u64) -> Vec<Widening> {
        // If the name turns out to be a private one, the owner is asked again and told so.
        let is_known = held.refusal.code == Code::PrivateAddress
            || self.core.latest().policy.known_address(&held.call.url.origin.host).is_some();
        let remedies = held.refusal.remedies.iter().cloned().map(|remedy| match remedy {
            Remedy::Allow { pattern } if !is_known => Widening::Public(pattern),
            remedy => Widening::Remedy(remedy),
        });
        remedies.chain(held.refusal.shortfall.as_ref().map(|short| short.raised(factor))).collect()
    }

    async fn settle(&mut self, held: &Held, answer: Answer) -> Result<String> {
        let call = describe(held);
        let record = |flags: String| {
            let entry = json!({"answer": answer, "method": held.call.method.as_str(), "url": held.call.url, "flags": flags});
            self.core.journal.record("owner", entry)
        };
        match answer {
            Answer::ForRun => self.widen(self.widenings_for(held, RAISE)).await,
            Answer::Deny => {
                record(String::new());
                self.core.held.deny(held);
                Ok(format!("denied {call}"))
            }
            Answer::Once => {
                let new = self.widenings_for(held, 1);
                let exceptions = [&held.exceptions[..], &new].concat();
                let gate = self.core.latest().excepting(self.config_with(&exceptions)?, exceptions);
                record(words_for(&new));
                self.core.held.release(&gate, |other| other.id == held.id);
                self.added_once.extend(new);
                Ok(format!("allowed once: {call}"))
            }
        }
    }

    async fn add_rule(&mut self, pattern: &Destination, remedy: Remedy) -> Result<String> {
        let known = self.core.latest().policy.egress.loopback_ports();
        if let Some(port) = pattern.loopback_ports().iter().find(|port| !known.contains(port)) {
            bail!(
                "port {port} of localhost cannot be added to a live run; start a new run with {}",
                remedy.flag().0
            );
        }
        self.widen(vec![Widening::Remedy(remedy)]).await
    }

    async fn settle_matching(&mut self, pattern: &Destination, answer: Answer) -> Result<String> {
        let mut held = self.core.held.list();
        held.retain(|held| pattern.matches(&held.call.method, &held.call.url));
        ensure!(!held.is_empty(), "no held call matches {pattern}");
        held.truncate(if answer == Answer::Once { 1 } else { usize::MAX });
        let mut done = Vec::new();
        for held in &held {
            done.push(self.settle(held, answer).await?);
        }
        Ok(done.join("; "))
    }

    /// Of a policy's budget and `--max-cost`, the flag's is meant. It comes last.
    async fn raise(&mut self, most: Usd) -> Result<String> {
        let policy = self.core.latest().policy.clone();
        let mut budgets = policy.egress.budgets.iter();
        let budget = budgets
            .rfind(|budget| budget.spend.max_cost_usd.is_some())
            .context("this run has no limit on its cost")?;
        let limit = Limit::from(&budget.spend);
        ensure!(
            limit.cost <= Some(most),
            "{} already allows {limit}, and `allow` only widens",
            budget.name
        );
        self.widen(vec![Widening::Budget(budget.name.into(), Limit { cost: Some(most), ..limit })])
            .await
    }

    async fn widen(&mut self, new: Vec<Widening>) -> Result<String> {
        let (config, flags) = (self.config_with(&new)?, words_for(&new));
        self.core.journal.record("owner", json!({"answer": Answer::ForRun, "flags": flags}));
        self.core.install(config).await;
        for widening in &new {
            if let Widening::Budget(name, _) = widening {
                self.core.held.forget_denial_of(name);
            }
        }
        self.added.extend(new);
        self.core.held.release(&self.core.latest(), |_| true);
        Ok(format!("allowed for the run: {flags}"))
    }

    fn config_with(&self, more: &[Widening]) -> Result<Config> {
        self.loader.load(self.recipe.widened(&[&self.added[..], more].concat())?, self.roots)
    }

    async fn view(&self) -> View {
        let held = |held: Held| HeldView {
            id: held.id,
            call: describe(&held),
            seconds: held.since.elapsed().as_secs(),
            once: words_for(&self.widenings_for(&held, 1)),
            for_run: words_for(&self.widenings_for(&held, RAISE)),
            why: held.refusal.detail,
        };
        let (args, budgets) = (self.recipe.args, self.budgets().await);
        View {
            run: self.recipe.name(),
            command: args
                .command
                .iter()
                .map(|word| word.to_string_lossy())
                .collect::<Vec<_>>()
                .join(" "),
            seconds: self.started.elapsed().as_secs(),
            asks: args.ask,
            held: self.core.held.list().into_iter().map(held).collect(),
            added: words_for(&self.added),
            budgets,
            ..self.summary.lock().view()
        }
    }

    async fn budgets(&self) -> Vec<BudgetView> {
        let gate = self.core.latest();
        let budgets = Scope { policy: &gate.policy, in_force: &[] }.budgets();
        let mut views = Vec::new();
        for (budget, balance) in
            budgets.iter().zip(gate.store.balances(&budgets).await.unwrap_or_default())
        {
            let mut add = |spent: String, limit: String, [part, whole]: [u64; 2]| {
                let percent = part.saturating_mul(100).checked_div(whole).unwrap_or(100);
                views.push(BudgetView { name: budget.name.clone(), spent, limit, percent })
            };
            let spent = balance.spent;
            if let Some(limit) = budget.limit.cost {
                add(spent.cost.to_string(), limit.to_string(), [spent.cost.0, limit.0]);
            }
            if let Some(limit) = budget.limit.tokens {
                add(spent.tokens.to_string(), format!("{limit} tokens"), [spent.tokens, limit]);
            }
        }
        views
    }

    /// For the summary.
    pub fn report(&self) -> String {
        let lists = [("for the run", &self.added), ("once", &self.added_once)];
        let lists = lists.iter().filter(|(_, widenings)| !widenings.is_empty());
        lists
            .map(|(how, widenings)| format!("  you allowed {how}: {}\n", words_for(widenings)))
            .collect()
    }
}
