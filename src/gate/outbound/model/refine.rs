//! Tightens the bound on a call's input when a budget is tight, by the surest means first.

use std::sync::Arc;

use http::header::{ACCEPT_ENCODING, CONTENT_ENCODING};
use pingora_http::RequestHeader;

use crate::atn::url::Origin;
use crate::decide::{Clearance, Limit, ModelCall, Quote};
use crate::gate::info::RequestInfo;
use crate::gate::state::Gate;
use crate::relay::UpstreamRequest;
use crate::store::Permit;
use crate::wire::model::{Counting, ModelRequest, PromptPrint, Remainder};

/// A closer bound that saves fewer tokens than this would only buy a reply of a few words.
const LEAST_GAIN: u64 = 256;

pub struct Refiner<'a> {
    gate: &'a Arc<Gate>,
    info: &'a RequestInfo,
    origin: Origin,
    parsed: Arc<ModelRequest>,
    has_o200k: bool,
    /// Whether the call itself is a count, whose answer is worth keeping.
    is_count: bool,
    /// The way to the provider's own count, for a prompt that only its window bounds.
    counter: Option<Box<(Clearance<'a>, RequestHeader)>>,
    print: Option<PromptPrint>,
}

impl<'a> Refiner<'a> {
    pub fn new(
        gate: &'a Arc<Gate>,
        info: &'a RequestInfo,
        clearance: &Clearance<'a>,
        call: &ModelCall,
        request: &UpstreamRequest,
        parsed: &Arc<ModelRequest>,
        is_signed: bool,
    ) -> Self {
        let (provider, content) = (call.target.provider, &parsed.inventory.content);
        let may_need_count = content.open_ended.is_some() || !content.stored.is_empty();
        let path = (may_need_count && provider.counts_tokens && !is_signed)
            .then(|| Counting::path(parsed.format, &clearance.call.url.path));
        Self {
            gate,
            info,
            origin: clearance.call.url.origin.clone(),
            parsed: parsed.clone(),
            has_o200k: provider.has_o200k && !parsed.model.contains("claude"),
            is_count: call.is_free && !clearance.budgets.is_empty(),
            counter: path
                .flatten()
                .map(|path| Box::new((clearance.for_counting(path), request.head.clone()))),
            print: None,
        }
    }

    pub async fn refine(&mut self, quote: &mut Quote, room: Limit) {
        let Some(uncounted) = self.since_known(quote).await else { return };
        if quote.is_open_ended(room)
            && let Some(counted) = self.ask_provider().await
        {
            quote.tighten(counted, 0);
        }
        if quote.is_worth_recounting(room) {
            let has_o200k = self.has_o200k;
            if let Some(tokens) =
                self.gate.shares.agent.offload(move || uncounted().text_estimate(has_o200k)).await
            {
                quote.recount(tokens);
            }
        }
    }

    /// Bounds the input by what was reported for its start. Gives a way to the text that the quote
    /// still counts in bytes.
    async fn since_known(
        &mut self,
        quote: &mut Quote,
    ) -> Option<impl FnOnce() -> Remainder + use<>> {
        let (gate, parsed, origin) =
            (self.gate.clone(), self.parsed.clone(), self.origin.to_string());
        let (prompt, known) = self
            .gate
            .shares
            .agent
            .offload(move || {
                let prompt = parsed.prompt(&origin);
                let known = prompt.since_known(|key| gate.models.prompt(key));
                (prompt, known)
            })
            .await?;
        self.print = prompt.print().cloned();
        let rest = known.and_then(|(tokens, rest)| {
            let stored = self.gate.models.stored_tokens(&self.origin, &rest.content.stored);
            let input =
                tokens.saturating_add(quote.input_of(rest.text_bound(), &rest.content, stored)?);
            (input.saturating_add(LEAST_GAIN) < quote.input).then(|| {
                quote.tighten(input, rest.text_bound());
                rest
            })
        });
        Some(move || rest.unwrap_or_else(|| prompt.whole()))
    }

    /// The provider counts for nothing, and knows the files and the replies that it keeps.
    async fn ask_provider(&mut self) -> Option<u64> {
        // Without a print, the prompt takes in something that may change before the call is made.
        self.print.as_ref()?;
        let (clearance, mut head) = *self.counter.take()?;
        let parsed = self.parsed.clone();
        let counting = self.gate.shares.agent.offload(move || parsed.counting()).await??;
        head.remove_header(&CONTENT_ENCODING);
        head.remove_header(&ACCEPT_ENCODING);
        let mut info = self.info.clone();
        info.call = Some(clearance.call.clone());
        info.log_allowed(&clearance);
        let permit = Permit::uncounted(clearance)?;
        let reply =
            crate::net::fetch_permitted(&self.gate.dialer, &permit, head, counting.body.clone())
                .await;
        counting.bound_from(&reply.ok().filter(|reply| reply.status.is_success())?.body)
    }

    /// What identifies the prompt, if its size is worth remembering.
    pub async fn into_print(mut self) -> Option<PromptPrint> {
        if self.is_count {
            self.since_known(&mut Quote::default()).await;
        }
        self.print
    }
}
