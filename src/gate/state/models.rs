//! What earlier replies have taught about the size and the price of later model calls.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use crate::atn::url::Origin;
use crate::cache::Cache;
use crate::jose::Digest;
use crate::policy::Factor;
use crate::wire::model::{Inventory, PromptPrint, Statement, Usage};

const HOUR: Duration = Duration::from_secs(3600);

/// What a provider keeps of a reply, or of one of its items.
#[derive(Clone, Copy)]
struct Stored {
    tokens: u64,
    /// The output of the replies before it, whose reasoning a later call may take in again.
    earlier_output: u64,
    output: u64,
}

pub struct ModelMemory {
    stored: Cache<Digest, Stored>,
    /// The input that a provider has reported for a prompt, by [`PromptPrint::key`].
    prompts: Cache<Digest, (PromptPrint, u64)>,
    surcharges: Cache<Digest, Factor>,
    /// Spares each call a lookup for as long as there has been none.
    has_surcharges: AtomicBool,
}

impl Default for ModelMemory {
    fn default() -> Self {
        Self {
            stored: Cache::new(30_000).with_time_to_idle(|_| HOUR * 24),
            prompts: Cache::new(1000).with_time_to_live(|_| HOUR),
            surcharges: Cache::new(1000).with_time_to_live(|_| HOUR),
            has_surcharges: false.into(),
        }
    }
}

fn key(origin: &Origin, name: &str) -> Digest {
    Digest::of(format!("{origin} {name}"))
}

impl ModelMemory {
    /// The size of these stored replies and items together, if we saw every one of them made.
    pub fn stored_tokens(&self, origin: &Origin, ids: &[String]) -> Option<u64> {
        ids.iter().try_fold(0, |sum: u64, id| {
            let stored = self.stored.get(&key(origin, id))?;
            Some(sum.saturating_add(stored.tokens).saturating_add(stored.earlier_output))
        })
    }

    /// The output of the replies that a request continues.
    pub fn earlier_output(&self, origin: &Origin, inventory: &Inventory) -> u64 {
        let previous =
            inventory.previous_response.as_ref().and_then(|id| self.stored.get(&key(origin, id)));
        previous.map_or(0, |stored| stored.earlier_output.saturating_add(stored.output))
    }

    /// `ran_tools` says that the reply's items may hold what a tool found, which counts as input.
    pub fn note_reply(
        &self,
        origin: &Origin,
        statement: &Statement,
        usage: &Usage,
        earlier_output: u64,
        ran_tools: bool,
    ) {
        if let Some(id) = &statement.id {
            self.stored.insert(
                key(origin, id),
                Stored { tokens: usage.total(), earlier_output, output: usage.output },
            );
        }
        /// What the provider puts around an item.
        const FRAME: u64 = 16;
        let tokens = FRAME + if ran_tools { usage.total() } else { usage.output };
        for id in &statement.item_ids {
            self.stored.insert(key(origin, id), Stored { tokens, earlier_output: 0, output: 0 });
        }
    }

    pub fn prompt(&self, key: &Digest) -> Option<(PromptPrint, u64)> {
        self.prompts.get(key)
    }

    pub fn note_prompt(&self, print: PromptPrint, tokens: u64) {
        self.prompts.insert(print.key, (print, tokens));
    }

    /// A project's default tier, or the model behind a deployment, shows only in the replies.
    pub fn surcharge(&self, origin: &Origin, model: &str) -> Factor {
        let known =
            self.has_surcharges.load(Relaxed).then(|| self.surcharges.get(&key(origin, model)));
        known.flatten().unwrap_or(Factor::ONE)
    }

    pub fn note_surcharge(&self, origin: &Origin, model: &str, factor: Factor) {
        // Less is rounding, and more is no other tier or model.
        if factor > Factor::percent(102) {
            self.surcharges.insert(key(origin, model), factor.min(Factor::percent(10_000)));
            self.has_surcharges.store(true, Relaxed);
        }
    }
}
