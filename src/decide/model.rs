//! Model calls: what the provider may do for the agent, and the most that a call can cost.

use std::sync::Arc;

use http::Method;

use super::external::External;
use super::outbound::find;
use super::{Amount, Budget, Call, Clearance, Code, Lane, Limit, Refusal, Scope};
use crate::atn::url::Url;
use crate::atn::{Effect, Usd};
use crate::policy::{ModelFacts, Prices, Provider, Rule, Tariff};
use crate::wire::model::{
    Api, Endpoint, Format, ModelRequest, ProviderCall, Reading, Server, Usage,
};

/// The cap given to a request that has none, when its model's own limit is not known.
const DEFAULT_CAP: u64 = 4096;

/// What one image is taken to add to the input. GPT-4o mini counts images some 33 times higher
/// than its siblings, at a price that much lower.
const IMAGE_TOKENS: u64 = 16_384;
const IMAGE_TOKENS_4O_MINI: u64 = 50_000;

/// What a provider may generate between the last event that we saw and its noticing our absence.
const UNSEEN_TOKENS: u64 = 32;

/// What is known about a model request besides its body.
#[derive(Clone, Copy)]
pub struct RequestTraits {
    /// The size of the earlier reply that it continues, if we saw that reply.
    pub stored_context: Option<u64>,
    /// A signed body cannot be given a lower cap.
    pub is_signed: bool,
    /// A header asks for a larger window than the model's usual one.
    pub widens_window: bool,
}

/// A call to a metered endpoint.
#[derive(Clone)]
pub struct ModelCall<'a> {
    pub format: Format,
    pub model_in_path: Option<String>,
    api: Api,
    provider: Option<&'static Provider>,
    rule: Option<&'a Rule>,
}

impl<'a> ModelCall<'a> {
    pub(super) fn lane(
        endpoint: Endpoint,
        api: Option<Api>,
        rule: Option<&'a Rule>,
        call: &Call,
    ) -> Lane<'a> {
        match (endpoint, api) {
            (Endpoint::Metered { format, model }, Some(api)) => Lane::Model(Self {
                format,
                model_in_path: model,
                api,
                provider: Provider::at(&call.url.origin.host),
                rule,
            }),
            _ => Lane::Plain,
        }
    }

    pub fn server(&self) -> Server {
        match (self.provider.map(|provider| provider.name), self.api) {
            (Some("openai" | "azure"), _) => Server::OpenAi,
            (Some("anthropic"), _) => Server::Anthropic,
            (_, Api::Ollama) => Server::Ollama,
            _ => Server::Other,
        }
    }

    fn facts(&self, model: &str) -> ModelFacts {
        // An unknown host is taken for a relay of the provider whose API it speaks.
        let table = self.provider.map_or(self.api.as_str(), |provider| provider.name);
        let none = Prices::default();
        self.rule.map_or(&none, |rule| &rule.prices).facts(table, model)
    }

    /// Judges the request's body and prices it.
    pub fn quote(
        &self,
        scope: Scope,
        clearance: &mut Clearance,
        request: &ModelRequest,
        RequestTraits { stored_context, is_signed, widens_window }: RequestTraits,
    ) -> Result<Quote, Refusal> {
        let inventory = &request.inventory;
        for provider_call in &inventory.provider_calls {
            self.check_provider_call(scope, clearance, provider_call)?;
        }
        let mut facts = self.facts(&request.model);
        facts.context = facts.context.filter(|_| !widens_window || facts.priced_by_policy);
        let allowance = self.rule.and_then(|rule| rule.provider_tools);
        let allowance = allowance.filter(|_| inventory.runs_tools());
        let open_ended = inventory.open_ended.as_deref().or_else(|| {
            (inventory.previous_response.is_some() && stored_context.is_none())
                .then_some("stored context")
        });
        let image =
            if request.model.contains("4o-mini") { IMAGE_TOKENS_4O_MINI } else { IMAGE_TOKENS };
        let natural_cap = match (request.cap, facts.max_output) {
            _ if !request.format.generates() => Some(0),
            (cap, most) => cap.or(most),
        };

        let tariff = facts.tariff.unwrap_or_default();
        let is_free = facts.tariff == Some(Tariff::default());
        let budgets = clearance.budgets.clone();
        let by_cost = |budget: &Budget| budget.limit.cost.is_some() && !is_free;
        let by_either = |budget: &Budget| budget.limit.tokens.is_some() || by_cost(budget);
        let mut refuse = |binds: &dyn Fn(&Budget) -> bool, why: String| {
            clearance.unbounded(&budgets, binds, Code::Unmeterable.because(why))
        };
        let model = &request.model;
        let has_fee = self.rule.is_some_and(|rule| rule.cost.is_some());
        if facts.tariff.is_none() && !has_fee {
            refuse(
                &by_cost,
                format!("the model {model:?} has no price; give it one under `prices`"),
            )?;
        }
        if let Some(what) = inventory.surcharge.as_ref().filter(|_| !facts.priced_by_policy) {
            refuse(
                &by_cost,
                format!("{what} has rates of its own; price {model:?} under `prices`"),
            )?;
        }
        if let Some(what) = &inventory.unbounded {
            refuse(&by_either, format!("a request with {what} can spend beyond its cap"))?;
        }
        if inventory.runs_tools() && allowance.is_none() {
            let why = "tools that the provider runs have no bound; set one with `provider_tools`";
            refuse(&|_| true, why.into())?;
        }
        if let Some(what) = open_ended.filter(|_| facts.context.is_none()) {
            refuse(
                &by_either,
                format!("{what} needs the max_input_tokens of {model:?} under `prices`"),
            )?;
        }
        if is_signed && natural_cap.is_none() {
            refuse(
                &by_either,
                "a signed body cannot be given an output cap; set one in it".into(),
            )?;
        }

        let most = natural_cap.unwrap_or(DEFAULT_CAP.max(request.min_cap));
        let holds_output = |budget: &Arc<Budget>| !budget.enforced().is_none() && by_either(budget);
        let reasons =
            facts.reasons.unwrap_or(self.provider.is_some() || self.format == Format::Gemini);
        Ok(Quote {
            text: request.text_bound(),
            beyond_text: (inventory.images * image).saturating_add(stored_context.unwrap_or(0)),
            window: open_ended.and(facts.context).unwrap_or(0),
            tool_tokens: allowance.map_or(0, |allowance| allowance.tokens.0),
            choices: request.choices,
            most,
            least: if is_signed { most } else { request.min_cap.min(most) },
            // Only a provider's own server is sure to stop at the limit in the table.
            own_limit: facts.max_output.filter(|_| {
                request.cap.is_none() && self.provider.is_some() && !facts.priced_by_policy
            }),
            is_capped: request.format.generates() && budgets.iter().any(holds_output),
            tariff,
            keeps_cache_long: inventory.keeps_cache_long,
            hides_reasoning: reasons || inventory.asks_to_reason || inventory.runs_tools(),
            fee: Usd(clearance.fee.unwrap_or_default().0 + allowance.map_or(0, |a| a.cost_usd.0)),
        })
    }

    /// What the provider does for the agent is the agent's own external call.
    fn check_provider_call(
        &self,
        scope: Scope,
        clearance: &mut Clearance,
        provider_call: &ProviderCall,
    ) -> Result<(), Refusal> {
        let (method, name) = match provider_call {
            ProviderCall::Fetch(url) => (Some(Method::GET), url),
            ProviderCall::Server(url) => (Some(Method::POST), url),
            ProviderCall::Tool(name) => (None, name),
        };
        if let (Some(method), Ok(url)) = (method.clone(), name.parse::<Url>()) {
            // Gemini names uploaded files by URLs on its own host.
            if url.origin == clearance.call.url.origin && method == Method::GET {
                return Ok(());
            }
            let call = Call::new(method, url);
            clearance.standing(scope.check_denied(&call))?;
            let rule = find(&scope.policy.egress.allow, &call);
            // The provider would call an MCP server without the gate's seeing which tools.
            if let Some(rule) = rule.filter(|rule| rule.tools.is_some()) {
                let detail =
                    format!("the provider would call {} past the tools of {}", call.url, rule.name);
                clearance.standing(Err(Code::OutOfScope.because(detail)))?;
            }
            return scope.check_external(&call, rule, &mut clearance.waived).map(drop);
        }
        let reads = ["search", "fetch", "urlcontext"].iter().any(|word| name.contains(word));
        let what = match method {
            Some(_) => "an address that the provider would open".into(),
            None => format!("the provider's tool {name:?}"),
        };
        let anywhere = External {
            place: &what,
            advice: &"set `provider_tools` on the model's rule",
            is_listed: self.rule.is_some_and(|rule| rule.provider_tools.is_some()),
            call: None,
            effect: if reads { Effect::ReadOnly } else { Effect::Mutating },
            region: None,
        };
        scope.check_reach(&anywhere, &mut clearance.waived)
    }
}

/// The most that a call can cost, for each output cap that it could be given.
#[derive(Clone, Debug, Default)]
pub struct Quote {
    /// Tokens of text. It starts as a bound, which a closer count may replace.
    pub text: u64,
    beyond_text: u64,
    /// The model's window, if the input may fill it whatever its size.
    window: u64,
    tool_tokens: u64,
    choices: u64,
    /// The cap that the call wants, and the lowest that it can take.
    pub most: u64,
    least: u64,
    /// Where the model stops by itself, for a request without a cap.
    own_limit: Option<u64>,
    /// Whether a budget depends on the output's staying within the cap.
    is_capped: bool,
    tariff: Tariff,
    keeps_cache_long: bool,
    hides_reasoning: bool,
    fee: Usd,
}

impl Quote {
    /// A call with a fixed price.
    pub fn flat(amount: Amount) -> Self {
        Self { text: amount.tokens, fee: amount.cost, ..Self::default() }
    }

    fn input(&self) -> u64 {
        self.text.saturating_add(self.beyond_text).max(self.window).saturating_add(self.tool_tokens)
    }

    pub fn amount(&self, cap: u64) -> Amount {
        self.ceiling(self.input(), cap.saturating_mul(self.choices))
    }

    fn ceiling(&self, input: u64, output: u64) -> Amount {
        let cost = self.tariff.ceiling(input, output, self.keeps_cache_long);
        Amount::new(input.saturating_add(output), Usd(cost.0.saturating_add(self.fee.0)))
    }

    /// Replaces the bound on the text by an estimate. Relying on one is not worth a few words.
    pub fn recounted(&mut self, text: u64) {
        const WORTHWHILE_CAP: u64 = 32;
        self.text = text;
        self.least = self.least.max(WORTHWHILE_CAP.min(self.most));
    }

    pub fn least_amount(&self) -> Amount {
        self.amount(self.least)
    }

    /// The highest cap with which the call fits in `room`.
    pub fn fit(&self, room: Limit) -> Option<u64> {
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

    /// The cap to write into the body, given the one that was reserved.
    pub fn cap_to_write(&self, cap: u64) -> Option<u64> {
        (self.is_capped && self.own_limit != Some(cap)).then_some(cap)
    }

    /// The output past which the reply is cut.
    pub fn output_limit(&self, cap: u64) -> Option<u64> {
        self.is_capped.then(|| cap.saturating_mul(self.choices))
    }

    /// What to charge for a call that reserved `cap` and whose reply showed `reading`.
    pub fn charge(&self, cap: u64, reading: &Reading) -> Amount {
        let reserved = self.amount(cap);
        match reading {
            Reading::Reported(usage) => {
                let cost = self.tariff.cost(usage, self.keeps_cache_long);
                Amount::new(usage.total(), Usd(cost.0.saturating_add(self.fee.0)))
            }
            Reading::Partial { so_far, shown_bytes } if !self.hides_reasoning => {
                let counted = so_far.map_or(0, |usage| usage.output).max(*shown_bytes);
                let input = so_far.as_ref().map_or(0, Usage::all_input);
                let input = if input > 0 { input } else { self.input() };
                self.ceiling(input, counted + UNSEEN_TOKENS).min(reserved)
            }
            _ => reserved,
        }
    }
}
