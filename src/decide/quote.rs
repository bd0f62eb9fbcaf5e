//! The most that a model call can cost, for each output cap that it could be given.

use super::{Amount, Limit};
use crate::atn::Usd;
use crate::policy::Tariff;
use crate::wire::model::Content;

/// A cap that few replies reach. Above it, a call takes no more than half of what is left.
const AMPLE_CAP: u64 = 16_384;

/// More work on the same input, by the same model or another.
#[derive(Clone, Debug)]
pub(super) struct Pass {
    pub tariff: Tariff,
    /// Its own limit, if the call's cap is not its limit too.
    pub output: Option<u64>,
    pub times: u64,
    /// The least input with which it is made.
    pub from_tokens: u64,
}

#[derive(Clone, Debug, Default)]
pub struct Quote {
    /// A bound on the input, which a closer one may replace.
    pub input: u64,
    /// The part of it that is text counted in bytes.
    pub text: u64,
    pub(super) image_tokens: u64,
    /// The model's window, if it is known.
    pub(super) window: Option<u64>,
    /// Input that the provider's tools add, and output that lies outside the cap.
    pub(super) tool_tokens: u64,
    pub(super) extra_output: u64,
    pub(super) choices: u64,
    /// The cap that the call wants, and the lowest that it can take.
    pub most: u64,
    pub(super) least: u64,
    /// Where the model stops by itself, for a request without a cap.
    pub(super) own_limit: Option<u64>,
    /// Whether a budget depends on the output's staying within the cap.
    pub(super) is_capped: bool,
    /// Whether the server may go past a cap, so that only the model's own limit is sure.
    pub(super) may_ignore_cap: bool,
    pub(super) tariff: Tariff,
    pub(super) passes: Vec<Pass>,
    pub(super) keeps_cache_long: bool,
    pub(super) has_audio: bool,
    /// Whether a reply that is broken off may have cost more than it showed.
    pub(super) hides_work: bool,
    pub(super) fee: Usd,
    /// What the provider's tools are charged at the least, and what is set aside for them.
    pub(super) tool_fee: Usd,
    pub(super) most_tool_fee: Usd,
    /// What a refusal by the provider can cost.
    pub(super) error_fee: Usd,
}

impl Quote {
    /// A call with a fixed price.
    pub fn flat(amount: Amount) -> Self {
        Self { input: amount.tokens, fee: amount.cost, ..Self::default() }
    }

    /// A bound on a prompt of so much `text` and such `content`. `stored` is the size of the
    /// stored items that it takes in, if all are known. `None` if nothing bounds it.
    pub fn input_of(&self, text: u64, content: &Content, stored: Option<u64>) -> Option<u64> {
        let sure = [text, content.images.saturating_mul(self.image_tokens), stored.unwrap_or(0)];
        let sure = sure.into_iter().fold(0, u64::saturating_add);
        let with_documents = sure.saturating_add(content.document_tokens);
        match (self.window, content.open_ended.is_some() || stored.is_none()) {
            (None, true) => None,
            (Some(window), true) => Some(sure.max(window)),
            (window, false) => {
                Some(with_documents.min(window.map_or(u64::MAX, |size| size.max(sure))))
            }
        }
    }

    pub fn amount(&self, cap: u64) -> Amount {
        let input = self.input.saturating_add(self.tool_tokens);
        let output = cap.saturating_mul(self.choices).saturating_add(self.extra_output);
        let mut amount = self.ceiling(input, output);
        for pass in self.passes.iter().filter(|pass| input >= pass.from_tokens) {
            // A later pass may read what an earlier one wrote.
            let (input, output) = match pass.output {
                Some(limit) => (input.saturating_add(cap), limit),
                None => (input, cap),
            };
            let cost = pass.tariff.ceiling(input, output, self.keeps_cache_long, self.has_audio);
            let tokens = input.saturating_add(output).saturating_mul(pass.times);
            amount = amount.plus(Amount::new(tokens, Usd(cost.0.saturating_mul(pass.times))));
        }
        Amount::new(amount.tokens, amount.cost.max(self.error_fee))
    }

    pub(super) fn ceiling(&self, input: u64, output: u64) -> Amount {
        let cost = self.tariff.ceiling(input, output, self.keeps_cache_long, self.has_audio);
        let fees = self.fee.0.saturating_add(self.most_tool_fee.0);
        Amount::new(input.saturating_add(output), Usd(cost.0.saturating_add(fees)))
    }

    /// Takes a closer bound on the input, of which `text` is still counted in bytes.
    pub fn tighten(&mut self, input: u64, text: u64) {
        if input < self.input {
            (self.input, self.text) = (input, text);
        }
    }

    /// Replaces the bytes of text by an estimate. Relying on one is not worth a few words.
    pub fn recount(&mut self, tokens: u64) {
        const WORTHWHILE_CAP: u64 = 32;
        self.tighten(self.input.saturating_sub(self.text).saturating_add(tokens), 0);
        self.least = self.least.max(WORTHWHILE_CAP.min(self.most));
    }

    /// Whether counting the text with a tokenizer would let the call go, or raise its cap by much.
    pub fn is_worth_recounting(&self, room: Limit) -> bool {
        let with_text_over = |bytes_per_token: u64| {
            let input = self.input.saturating_sub(self.text - self.text / bytes_per_token);
            Self { input, ..self.clone() }.share(room)
        };
        match self.share(room) {
            None => with_text_over(16).is_some(),
            // A short prompt is not worth giving up a sure bound for.
            Some(cap) => {
                !self.may_ignore_cap && self.text > 1024 && with_text_over(4) > Some(cap + cap / 8)
            }
        }
    }

    /// Whether only the window bounds the input, and that takes much of `room`.
    pub fn is_open_ended(&self, room: Limit) -> bool {
        self.window.is_some_and(|window| self.input >= window)
            && !room.divided_by(2).holds(self.least_amount())
    }

    /// Whether the call is too small a part of `room` for a closer look to matter, now or soon.
    pub fn is_small_beside(&self, room: Limit) -> bool {
        const SHORT_PROMPT: u64 = 8 << 10;
        (self.input < SHORT_PROMPT && self.most <= AMPLE_CAP)
            || room.divided_by(8).holds(self.amount(self.most))
    }

    pub fn least_amount(&self) -> Amount {
        self.amount(self.least)
    }

    /// The cap that the call gets out of `room`. It leaves some for the calls that run beside it.
    pub fn share(&self, room: Limit) -> Option<u64> {
        let fit = self.fit(room)?;
        if fit <= AMPLE_CAP || self.may_ignore_cap {
            return Some(fit);
        }
        Some(self.fit(room.divided_by(2)).unwrap_or(0).max(AMPLE_CAP).max(self.least))
    }

    /// The highest cap with which the call fits in `room`.
    fn fit(&self, room: Limit) -> Option<u64> {
        if room.holds(self.amount(self.most)) {
            return Some(self.most);
        }
        let (mut low, mut high) = (self.least, self.most);
        while low < high {
            let middle = low + (high - low).div_ceil(2);
            if room.holds(self.amount(middle)) {
                low = middle;
            } else {
                high = middle - 1;
            }
        }
        room.holds(self.amount(low)).then_some(low)
    }

    /// Whether the call could cost more than it has reserved for `cap`. Such a call holds all that
    /// is left and runs alone, so that a budget is passed by one call at the most.
    pub fn may_overrun(&self, cap: u64) -> bool {
        self.may_ignore_cap && cap < self.most
    }

    /// The cap to write into the body, given the one that was reserved.
    pub fn cap_to_write(&self, cap: u64) -> Option<u64> {
        (self.is_capped && self.own_limit != Some(cap)).then_some(cap)
    }

    /// The output past which the reply is cut.
    pub fn output_limit(&self, cap: u64) -> Option<u64> {
        let passes =
            self.passes.iter().map(|pass| pass.output.unwrap_or(cap).saturating_mul(pass.times));
        let own_output = cap.saturating_mul(self.choices).saturating_add(self.extra_output);
        self.is_capped.then(|| passes.fold(own_output, u64::saturating_add))
    }
}
