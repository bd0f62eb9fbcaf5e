//! Works a model request out into a [`Quote`], or says why it has no bound.

use std::sync::Arc;

use super::ModelCall;
use crate::atn::{Time, Usd};
use crate::decide::quote::{Pass, Quote};
use crate::decide::{Budget, Clearance, Code, Notice, NoticeKind, Refusal, Remedy, Scope};
use crate::policy::{ASSUMED_PRICES, Factor, ModelFacts, PriceBasis, PriceBook, Tariff};
use crate::wire::model::{CapCovers, ExtraPass, Format, ModelRequest, Provider};

/// The cap given to a request that has none, when its model's own limit is not known.
const DEFAULT_CAP: u64 = 4096;

/// GPT-4o mini counts images some 33 times higher than its siblings, at a price that much lower.
const IMAGE_TOKENS_4O_MINI: u64 = 50_000;

/// The least that must be left for output that no cap holds: for reasoning, for a summary of the
/// conversation, and for a plain reply.
const REASONING_TOKENS: u64 = 65_536;
const SUMMARY_TOKENS: u64 = 32_768;
const REPLY_TOKENS: u64 = 1024;

/// What is known about a model request besides its body.
#[derive(Clone)]
pub struct RequestTraits {
    pub now: Time,
    /// The size of the stored items that it takes in, if we saw the replies that made them all.
    pub stored_tokens: Option<u64>,
    /// A signed body cannot be given a lower cap.
    pub is_signed: bool,
    /// A header asks for a larger window than the model's usual one.
    pub widens_window: bool,
    /// The service tiers that its headers ask for.
    pub tiers: Vec<String>,
    /// How much more than we had worked out the last such call was said to cost.
    pub surcharge: Factor,
}

impl RequestTraits {
    /// For a request with no special headers, of which no earlier reply says anything.
    pub fn plain(request: &ModelRequest, now: Time) -> Self {
        Self {
            now,
            stored_tokens: request.inventory.content.stored.is_empty().then_some(0),
            is_signed: false,
            widens_window: false,
            tiers: Vec::new(),
            surcharge: Factor::ONE,
        }
    }
}

/// Which budgets a doubt is a doubt for.
#[derive(Clone, Copy)]
enum Binds {
    Cost,
    Spend,
    Any,
}

/// One request while it is being priced.
struct Pricing<'r> {
    call: &'r ModelCall<'r>,
    request: &'r ModelRequest,
    traits: &'r RequestTraits,
    book: PriceBook<'r>,
    has_fee: bool,
    /// The reasons why the quote may be too low.
    doubts: Vec<(Binds, Refusal)>,
    notices: Vec<Notice>,
}

impl ModelCall<'_> {
    /// Judges the request's body and prices it.
    pub fn quote(
        &self,
        scope: Scope,
        clearance: &mut Clearance,
        request: &ModelRequest,
        traits: &RequestTraits,
    ) -> Result<Quote, Refusal> {
        let mut refusal = self.check_reach(scope, clearance, &request.inventory.content).err();
        let mut pricing = Pricing {
            call: self,
            request,
            traits,
            book: self.price_book(traits.now),
            has_fee: clearance.fee.is_some(),
            doubts: Vec::new(),
            notices: Vec::new(),
        };
        let (mut quote, is_free) = pricing.quote();
        let budgets = clearance.budgets.clone();
        let binds = |binds: Binds, budget: &Budget| {
            let by_cost = budget.limit.cost.is_some();
            match binds {
                Binds::Cost => by_cost,
                Binds::Spend => budget.limit.tokens.is_some() || (by_cost && !is_free),
                Binds::Any => true,
            }
        };
        for (kind, doubt) in pricing.doubts {
            if let Err(cause) = clearance.unbounded(&budgets, |budget| binds(kind, budget), doubt) {
                refusal = Some(refusal.map_or(cause.clone(), |earlier| earlier.and(cause)));
            }
        }
        refusal.map_or(Ok(()), Err)?;

        let holds_output =
            |budget: &Arc<Budget>| !budget.enforced().is_none() && binds(Binds::Spend, budget);
        quote.is_capped = request.format.generates() && budgets.iter().any(holds_output);
        quote.fee = clearance.fee.unwrap_or_default();
        clearance.notices.extend(pricing.notices);
        Ok(quote)
    }
}

impl Pricing<'_> {
    /// Also says whether the model costs nothing.
    fn quote(&mut self) -> (Quote, bool) {
        let (request, provider) = (self.request, self.call.target.provider);
        let (inventory, content) = (&request.inventory, &request.inventory.content);
        let (facts, mut tariff) = self.price(&request.model, None);
        for model in &inventory.alternatives {
            tariff = tariff.dearer(&self.price(model, None).1);
        }
        tariff.multiply(self.traits.surcharge);
        let maker = Provider::maker_of(&request.model).unwrap_or(provider);
        let allowance = self.call.tool_allowance().filter(|_| content.runs_tools());
        let tool_fee = allowance.map(|allowance| allowance.cost_usd).unwrap_or_default();
        let reasons =
            facts.reasons.unwrap_or(provider.is_well_known() || request.format == Format::Gemini);
        let mut quote = Quote {
            text: request.text_bound(),
            image_tokens: if request.model.contains("4o-mini") {
                IMAGE_TOKENS_4O_MINI
            } else {
                maker.image_tokens
            },
            window: facts
                .context
                .filter(|_| !self.traits.widens_window || facts.has_stated_context),
            tool_tokens: allowance.map_or(0, |allowance| allowance.tokens.0),
            extra_output: inventory.predicted_bytes,
            choices: request.choices,
            passes: self.passes(&facts, &tariff),
            keeps_cache_long: content.keeps_cache_long,
            has_audio: content.has_audio,
            tool_fee,
            most_tool_fee: tool_fee.max(Usd(tariff.search.0.saturating_mul(content.searches))),
            error_fee: provider.error_fee(),
            tariff,
            ..Quote::default()
        };
        self.bound_input(&mut quote, maker);
        self.bound_output(&mut quote, &facts, maker);
        self.check_extras(&facts, allowance.is_some());
        quote.hides_work = reasons
            || inventory.asks_to_reason
            || content.runs_tools()
            || quote.may_ignore_cap
            || !quote.passes.is_empty()
            || !provider.stops_on_hang_up;
        let is_free = (facts.basis != PriceBasis::Unpriced || self.call.is_internal)
            && quote.tariff.is_free()
            && quote.passes.iter().all(|pass| pass.tariff.is_free());
        (quote, is_free)
    }

    fn doubt(&mut self, binds: Binds, why: String, remedy: Option<Remedy>) {
        self.doubts.push((binds, Code::Unmeterable.because(why).remedied_by(remedy)));
    }

    /// A model's tariff in the tiers that the request asks for, and in `own_tier`.
    fn price(&mut self, model: &str, own_tier: Option<&String>) -> (ModelFacts, Tariff) {
        let facts = self.book.facts(model);
        match facts.basis {
            PriceBasis::Unpriced if self.has_fee => {}
            PriceBasis::Unpriced => {
                let detail = format!("not metered in dollars: the model {model:?} has no price");
                self.notices.push(NoticeKind::UnpricedModel.saying(detail));
                if !self.call.is_internal {
                    let why = format!(
                        "the model {model:?} has no price; give it one under `prices`, or with --price"
                    );
                    self.doubt(
                        Binds::Cost,
                        why,
                        Some(Remedy::Price { model: crate::atn::clip(model.into()) }),
                    );
                }
            }
            PriceBasis::Assumed => {
                let (input, output) = ASSUMED_PRICES;
                self.notices.push(NoticeKind::AssumedPrice.saying(format!(
                    "the model {model:?} has no price, and was charged an assumed {input} in and {output} out for a million tokens"
                )));
            }
            PriceBasis::Listed | PriceBasis::Stated => {}
        }
        let (request, traits) = (self.request, self.traits);
        let words = request.inventory.tiers.iter().chain(&traits.tiers).chain(own_tier);
        let (tariff, unknown) = at_tiers(&self.book, &facts, words);
        if let Some(word) = unknown.filter(|_| facts.basis != PriceBasis::Stated) {
            let why = format!(
                "the tier {word:?} has rates of its own; price {model:?} under `prices`, or with --price"
            );
            self.doubt(Binds::Cost, why, None);
        }
        (facts, tariff)
    }

    fn passes(&mut self, facts: &ModelFacts, tariff: &Tariff) -> Vec<Pass> {
        let inventory = &self.request.inventory;
        let once = |tariff, output| Pass { tariff, output, times: 1, from_tokens: 0 };
        let mut passes = Vec::new();
        for extra in &inventory.extra_passes {
            passes.push(match extra {
                ExtraPass::Fallback { model: Some(model), cap, tier } => {
                    once(self.price(model, tier.as_ref()).1, *cap)
                }
                ExtraPass::Fallback { cap, .. } => {
                    once(self.book.unnamed_model().tariff.dearer(tariff), *cap)
                }
                ExtraPass::Summary { from_tokens } => {
                    let limit = self.output_limit(facts, &self.request.model, "compaction");
                    Pass {
                        from_tokens: *from_tokens,
                        ..once(tariff.clone(), Some(limit.min(SUMMARY_TOKENS)))
                    }
                }
            });
        }
        for advisor in &inventory.content.advisors {
            let (facts, tariff) = self.price(&advisor.model, None);
            let limit = advisor
                .cap
                .unwrap_or_else(|| self.output_limit(&facts, &advisor.model, "an advisor"));
            passes.push(Pass { times: advisor.uses, ..once(tariff, Some(limit)) });
        }
        passes
    }

    /// The most that a model can give out. An older or a smaller one would refuse a cap as high as
    /// its provider's current models take, and is known by its window.
    fn natural_limit(&self, facts: &ModelFacts) -> Option<u64> {
        const CURRENT_WINDOW: u64 = 400_000;
        let is_current = facts.context.is_none_or(|window| window >= CURRENT_WINDOW);
        facts.max_output.or(self.call.target.provider.usual_output_limit.filter(|_| is_current))
    }

    /// For output that no cap of the request's holds.
    fn output_limit(&mut self, facts: &ModelFacts, model: &str, what: &str) -> u64 {
        self.natural_limit(facts).unwrap_or_else(|| {
            let why = format!("{what} takes no cap, and so needs the max_output_tokens of {model:?} under `prices`");
            self.doubt(Binds::Spend, why, None);
            DEFAULT_CAP
        })
    }

    fn bound_input(&mut self, quote: &mut Quote, maker: &Provider) {
        let (model, content) = (&self.request.model, &self.request.inventory.content);
        // Each of such a model's agents reads a prompt of its own.
        let stored = self.traits.stored_tokens.filter(|_| !ignores_caps(maker, model));
        quote.input = quote.input_of(quote.text, content, stored).unwrap_or_else(|| {
            let what = content.open_ended.as_deref().unwrap_or("stored context");
            let why = format!("{what} needs the max_input_tokens of {model:?} under `prices`");
            let is_unknown =
                self.book.facts(model).basis == PriceBasis::Unpriced && !self.traits.widens_window;
            self.doubt(
                Binds::Spend,
                why,
                is_unknown.then(|| Remedy::Price { model: crate::atn::clip(model.clone()) }),
            );
            quote.text
        });
        if content.open_ended.is_some() || stored.is_none() || content.document_tokens > 0 {
            // The bound may be the window, which a closer count of the text does not lower.
            quote.text = if Some(quote.input) == quote.window { 0 } else { quote.text };
        }
    }

    fn bound_output(&mut self, quote: &mut Quote, facts: &ModelFacts, maker: &Provider) {
        let (request, provider) = (self.request, self.call.target.provider);
        let (model, inventory) = (&request.model, &request.inventory);
        if !request.format.generates() {
            return;
        }
        let covers_text_only =
            [provider, maker].iter().any(|one| one.cap_covers == CapCovers::VisibleText)
                && (facts.reasons != Some(false) || inventory.content.tool_prompts > 0);
        let uncapped = match request.format {
            _ if ignores_caps(maker, model) => Some(("this model", u64::MAX)),
            _ if request.format == Format::Compact || inventory.compacts => {
                Some(("compaction", SUMMARY_TOKENS))
            }
            _ if inventory.works_beyond_cap || covers_text_only => {
                Some(("its reasoning", REASONING_TOKENS))
            }
            Format::Invoke => Some(("this endpoint", u64::MAX)),
            _ if !request.takes_cap() => Some(("this endpoint", REPLY_TOKENS)),
            _ => None,
        };
        if let Some((what, least)) = uncapped {
            quote.most = self.output_limit(facts, model, what);
            (quote.least, quote.may_ignore_cap) = (least.min(quote.most), true);
            quote.own_limit = Some(quote.most).filter(|_| request.cap.is_none());
            return;
        }

        // A cap that the gate chooses must leave room for the prompt.
        let beside_prompt = facts
            .context
            .filter(|_| provider.cap_shares_window)
            .map_or(u64::MAX, |window| window.saturating_sub(quote.input).max(DEFAULT_CAP));
        let natural = match self.traits.is_signed {
            true => request.sure_cap().or(facts.max_output),
            false => {
                request.cap.or(self.natural_limit(facts).map(|limit| limit.min(beside_prompt)))
            }
        };
        if self.traits.is_signed && natural.is_none() {
            self.doubt(
                Binds::Spend,
                "a signed body cannot be given an output cap; set one in it".into(),
                None,
            );
        }
        quote.most = natural.unwrap_or(DEFAULT_CAP.max(request.min_cap));
        quote.least =
            if self.traits.is_signed { quote.most } else { request.min_cap.min(quote.most) };
        // Only a provider's own server is sure to stop at the limit in the table.
        quote.own_limit = (facts.max_output).filter(|_| {
            request.cap.is_none() && provider.is_well_known() && !facts.has_stated_output
        });
    }

    fn check_extras(&mut self, facts: &ModelFacts, has_tool_allowance: bool) {
        let (model, inventory) = (&self.request.model, &self.request.inventory);
        let provider = self.call.target.provider;
        if let Some(what) =
            inventory.other_output.as_ref().filter(|_| facts.basis != PriceBasis::Stated)
        {
            let why = format!(
                "{what} has rates of its own; price {model:?} under `prices`, or with --price"
            );
            self.doubt(Binds::Cost, why, None);
            self.notices.push(Notice::unpriced("output that is not text"));
        }
        if let Some(what) = &inventory.unbounded {
            self.doubt(
                Binds::Spend,
                format!("a request with {what} can spend beyond its cap"),
                None,
            );
            self.notices
                .push(Notice::unpriced(format_args!("all that a request with {what} spends")));
        }
        if inventory.content.runs_tools() && !has_tool_allowance && !self.call.is_internal {
            let why = "tools that the provider runs have no bound; set one with `provider_tools`";
            self.doubt(Binds::Any, why.into(), Some(Remedy::ProviderTools));
        }
        self.notices.extend(inventory.unpriced_extra.map(Notice::unpriced));
        if provider.is_subscription {
            let detail =
                "a subscription: its calls are counted at list price, which is not what it bills";
            self.notices.push(NoticeKind::ListPrice.saying(detail));
        }
        if provider.cap_covers == CapCovers::Nothing {
            self.notices.push(Notice::uncapped());
        }
    }
}

fn ignores_caps(maker: &Provider, model: &str) -> bool {
    maker.uncapped_models.iter().any(|part| model.contains(part))
}

/// A model's tariff in these tiers, and the first of them that has no known price.
pub(super) fn at_tiers<'w>(
    book: &PriceBook,
    facts: &ModelFacts,
    words: impl Iterator<Item = &'w String>,
) -> (Tariff, Option<&'w String>) {
    let (mut speed, mut region, mut unknown) = (Factor::ONE, Factor::ONE, None);
    for word in words {
        // A call runs at one speed and in one region. Regions are named by two letters.
        let slot = if word.len() == 2 { &mut region } else { &mut speed };
        match book.premium(facts, word) {
            Some(factor) => *slot = factor.max(*slot),
            None => unknown = unknown.or(Some(word)),
        }
    }
    let mut tariff = facts.tariff.clone();
    tariff.multiply(speed);
    tariff.multiply(region);
    (tariff, unknown)
}
