//! What a model call is charged: the dearer of what we work out and what its reply states.

use super::ModelCall;
use super::pricing::at_tiers;
use crate::atn::{Time, Usd};
use crate::decide::{Amount, Quote};
use crate::policy::{Factor, PriceBasis, PriceBook, Tariff};
use crate::wire::model::{ErrorCost, Reading, Statement, Usage};

/// What a provider may generate between the last event that we saw and its noticing our absence.
const UNSEEN_TOKENS: u64 = 32;

/// What came of a call that was sent.
pub struct Outcome<'a> {
    /// The model and the tiers that the request named.
    pub model: &'a str,
    pub tiers: &'a [String],
    pub reading: Reading,
    pub statement: &'a Statement,
    pub now: Time,
}

impl ModelCall<'_> {
    /// Also gives how many times more its tokens cost than its request let us expect.
    pub fn charge(&self, quote: &Quote, cap: u64, outcome: &Outcome) -> (Amount, Factor) {
        let mut reserved = quote.amount(cap);
        // An input that proves larger than its estimate is charged as it was stated.
        if let Reading::Partial { so_far: Some(usage), .. } = &outcome.reading
            && usage.all_input() > quote.input.saturating_add(quote.tool_tokens)
        {
            reserved = Quote { input: usage.all_input(), ..quote.clone() }.amount(cap);
        }
        let amount = match &outcome.reading {
            Reading::Reported(usage) => return self.charge_reported(quote, usage, outcome),
            Reading::Partial { so_far, shown_bytes } if !quote.hides_work => {
                let counted = so_far.map_or(0, |usage| usage.output).max(*shown_bytes);
                let input = so_far.as_ref().map(Usage::all_input).filter(|input| *input > 0);
                quote.ceiling(input.unwrap_or(quote.input), counted + UNSEEN_TOKENS).min(reserved)
            }
            _ => reserved,
        };
        (
            Amount::new(amount.tokens, amount.cost.max(outcome.statement.cost.unwrap_or_default())),
            Factor::ONE,
        )
    }

    fn charge_reported(&self, quote: &Quote, usage: &Usage, outcome: &Outcome) -> (Amount, Factor) {
        let Outcome { model, tiers, statement, .. } = *outcome;
        let book = self.price_book(outcome.now);
        let cost = |tariff: &Tariff, usage| tariff.cost(usage, quote.keeps_cache_long);
        let facts = book.facts(model);
        let expected = cost(&at_tiers(&book, &facts, tiers.iter()).0, usage);

        let all_tiers = || tiers.iter().chain(&statement.tiers);
        let (asked, _) = at_tiers(&book, &facts, all_tiers());
        // A name that no list has says nothing against the price that we have.
        let tariff_of = |named: &Option<String>| {
            let facts = PriceBook { assumes: false, ..book }
                .facts(named.as_ref().filter(|named| *named != model)?);
            (facts.basis != PriceBasis::Unpriced).then(|| at_tiers(&book, &facts, all_tiers()).0)
        };
        let answered = tariff_of(&statement.model);
        let whole = cost(&asked, usage)
            .max(answered.map(|tariff| cost(&tariff, usage)).unwrap_or_default());
        let passes = statement.passes.iter().map(|(named, usage)| {
            let unlisted = || {
                quote.passes.iter().filter(|_| named.as_deref().is_some_and(|named| named != model))
            };
            let tariff = tariff_of(named).unwrap_or_else(|| {
                unlisted().fold(asked.clone(), |most, pass| most.dearer(&pass.tariff))
            });
            cost(&tariff, usage).0
        });
        let by_tokens = whole.0.max(passes.fold(0, u64::saturating_add));
        let searches = quote.tariff.search.0.saturating_mul(statement.searches);
        let worked_out = by_tokens.saturating_add(quote.tool_fee.0.max(searches));
        let stated = statement.cost.unwrap_or_default();
        let total = Usd(worked_out.max(stated.0).saturating_add(quote.fee.0));

        // Tools and further passes are reserved for by themselves, and say nothing of the next call.
        let is_plain = quote.tool_tokens == 0 && statement.passes.len() <= 1 && searches == 0;
        let surcharge = Factor::between(expected, whole.max(stated)).filter(|_| is_plain);
        (Amount::new(usage.total(), total), surcharge.unwrap_or(Factor::ONE))
    }

    /// For a reply with an error status. `body` is `None` if it could not be read.
    pub fn charge_error(
        &self,
        quote: &Quote,
        cap: u64,
        status: u16,
        body: Option<&[u8]>,
    ) -> Amount {
        match self.target.provider.error_cost(status, body) {
            None => Amount::default(),
            Some(ErrorCost::Input) => quote.ceiling(quote.input, 0),
            Some(ErrorCost::Reservation) => quote.amount(cap),
            Some(ErrorCost::Fee(fee)) => Amount::new(0, fee),
        }
    }
}
