//! Charges a model call, and records what its reply has shown.

use super::metering::Metering;
use crate::atn::clip;
use crate::decide::{Amount, ModelCall, NoticeKind, Outcome, Quote, RequestTraits};
use crate::gate::context::RequestContext;
use crate::store::Permit;
use crate::wire::model::{ModelRequest, PromptPrint, Reading};

/// A call for which the most that it can cost is set aside. It keeps nothing of the request's body.
pub struct Reserved<'a> {
    pub permit: Permit<'a>,
    quote: Quote,
    /// The most output that the reservation pays for.
    cap: u64,
    /// The cap that the gate wrote in place of a higher one, or of none.
    lowered_cap: Option<u64>,
    model: String,
    traits: RequestTraits,
    runs_tools: bool,
    earlier_output: u64,
    print: Option<PromptPrint>,
}

impl<'a> Reserved<'a> {
    pub fn new(
        ctx: &RequestContext,
        permit: Permit<'a>,
        quote: Quote,
        cap: u64,
        parsed: &ModelRequest,
        mut traits: RequestTraits,
        print: Option<PromptPrint>,
    ) -> Self {
        let (inventory, origin) = (&parsed.inventory, &permit.clearance().call.url.origin);
        let written_cap = quote.cap_to_write(cap).filter(|_| !traits.is_signed);
        traits.tiers.extend_from_slice(&inventory.tiers);
        Self {
            lowered_cap: written_cap.filter(|written| {
                parsed.takes_cap() && parsed.cap.is_none_or(|asked| *written < asked)
            }),
            earlier_output: ctx.gate.models.earlier_output(origin, inventory),
            model: clip(parsed.model.clone()),
            runs_tools: inventory.content.runs_tools(),
            permit,
            quote,
            cap,
            traits,
            print,
        }
    }

    pub async fn settle(
        mut self,
        ctx: &mut RequestContext<'_>,
        call: &ModelCall<'_>,
        metering: &Metering,
        error: Option<String>,
    ) {
        let (models, meter) = (&ctx.gate.models, &metering.meter);
        if call.is_free {
            self.print
                .zip(meter.counted())
                .inspect(|(print, tokens)| models.note_prompt(print.clone(), *tokens));
            if let (Some(fee), true) = (self.permit.clearance().fee, self.permit.is_committed()) {
                ctx.info.record_settlement("flat", fee, None, None);
            }
            return self.permit.settle_as_reserved().await;
        }

        let (basis, spent) = self.charge(ctx, call, metering);
        self.permit.settle(spent).await;

        let Self { permit, quote, cap, model, .. } = &self;
        let origin = &permit.clearance().call.url.origin;
        let usage = match meter.reading() {
            Reading::Reported(usage) => Some(usage),
            _ => None,
        };
        if let Some(usage) = &usage {
            models.note_reply(
                origin,
                meter.statement(),
                usage,
                self.earlier_output,
                self.runs_tools,
            );
            self.print
                .iter()
                .for_each(|print| models.note_prompt(print.clone(), usage.all_input()));
        }
        let is_reached = |cap: &u64| {
            meter.statement().hit_cap || usage.is_some_and(|usage| usage.output == *cap)
        };
        let notice = self.lowered_cap.filter(is_reached).map(|cap| {
            NoticeKind::CapReached.saying(format!(
                "a reply was cut short at {cap} tokens, the cap to which the gate had lowered it to keep to the budget"
            ))
        });
        ctx.info.record_settlement(basis, spent.cost, Some((model, spent.tokens)), notice);
        ctx.telemetry.note_model_call(call.target.format, model, usage, spent.cost, error);
        let reserved = quote.amount(*cap);
        tracing::info!(
            event = "settled",
            %origin,
            model,
            basis,
            tokens = spent.tokens,
            input_tokens = usage.map(|usage| usage.all_input()),
            output_tokens = usage.map(|usage| usage.output),
            cost_usd = spent.cost.dollars(),
            reserved_tokens = reserved.tokens,
            reserved_usd = reserved.cost.dollars(),
        );
    }

    /// Also says how the amount was arrived at.
    fn charge(
        &self,
        ctx: &RequestContext,
        call: &ModelCall,
        metering: &Metering,
    ) -> (&'static str, Amount) {
        if !self.permit.is_committed() {
            return ("not_sent", Amount::default());
        }
        if let Some((status, body)) = metering.error() {
            return (
                "provider_error",
                call.charge_error(&self.quote, self.cap, status, body.as_deref()),
            );
        }
        let outcome = Outcome {
            model: &self.model,
            tiers: &self.traits.tiers,
            reading: metering.meter.reading(),
            statement: metering.meter.statement(),
            now: self.traits.now,
        };
        let (spent, surcharge) = call.charge(&self.quote, self.cap, &outcome);
        ctx.gate.models.note_surcharge(
            &self.permit.clearance().call.url.origin,
            &self.model,
            surcharge,
        );
        (
            if matches!(outcome.reading, Reading::Reported(_)) { "reported" } else { "estimated" },
            spent,
        )
    }
}
