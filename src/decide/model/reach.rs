//! What the provider does for the agent is the agent's own external call.

use http::Method;

use super::ModelCall;
use crate::atn::Effect;
use crate::atn::url::Url;
use crate::decide::external::External;
use crate::decide::{Call, Clearance, Code, Refusal, Remedy, Scope};
use crate::wire::model::{Content, ProviderCall};

impl ModelCall<'_> {
    /// Every cause of a refusal is given, not only the first.
    pub fn check_reach(
        &self,
        scope: Scope,
        clearance: &mut Clearance,
        content: &Content,
    ) -> Result<(), Refusal> {
        /// With more causes than this, the rest can wait.
        const MOST_CAUSES: usize = 32;
        let refusals = (content.provider_calls.iter())
            .filter_map(|call| self.check_provider_call(scope, clearance, call).err());
        refusals.take(MOST_CAUSES).reduce(Refusal::and).map_or(Ok(()), Err)
    }

    fn check_provider_call(
        &self,
        scope: Scope,
        clearance: &mut Clearance,
        provider_call: &ProviderCall,
    ) -> Result<(), Refusal> {
        let (method, name) = match provider_call {
            ProviderCall::Fetch(url) => (Some(Method::GET), url),
            ProviderCall::Server(url) => (Some(Method::POST), url),
            // Counting a prompt runs none of its tools.
            ProviderCall::Tool(_) if self.is_free => return Ok(()),
            ProviderCall::Tool(name) => (None, name),
        };
        if let (Some(method), Ok(url)) = (method.clone(), name.parse::<Url>()) {
            return self.check_url(scope, clearance, &Call::new(method, url));
        }
        let egress = &self.policy.egress;
        let has_lists = || {
            !egress.deny.all().is_empty()
                || egress.has_approvals
                || egress.allow.all().iter().any(|rule| rule.tools.is_some())
        };
        let is_in_bucket = ["gs://", "s3://"].iter().any(|scheme| name.starts_with(scheme));
        if method.is_some() && !is_in_bucket && has_lists() {
            let detail = "the provider would open an address that the gate cannot read, and so cannot hold to `deny` and `tools`";
            clearance.standing(Err(Code::DestinationNotListed.because(detail)))?;
        }
        // A host that was allowed as any other may do as it likes, as any other may.
        if self.is_guess {
            return Ok(());
        }
        let reads = ["search", "fetch", "urlcontext"].iter().any(|word| name.contains(word));
        let what = match method {
            Some(_) => "an address that the provider would open".into(),
            None => format!("the provider's tool {name:?}"),
        };
        let anywhere = External {
            place: &what,
            advice: &"set `provider_tools` on the model's rule",
            remedy: &|| Some(Remedy::ProviderTools),
            is_listed: self.tool_allowance().is_some_and(|allowance| allowance.covers(name)),
            call: None,
            effect: if reads { Effect::ReadOnly } else { Effect::Mutating },
            region: None,
        };
        scope.check_reach(&anywhere, &mut clearance.waived)
    }

    fn check_url(
        &self,
        scope: Scope,
        clearance: &mut Clearance,
        call: &Call,
    ) -> Result<(), Refusal> {
        // Gemini names uploaded files by URLs on its own host.
        if call.url.origin == clearance.call.url.origin && call.method == Method::GET {
            return Ok(());
        }
        clearance.standing(scope.check_denied(call))?;
        let rule = scope.allow_rule(call);
        if let Some(rule) = scope.rule_that_may_ask(call, |_| true) {
            let detail =
                format!("the provider would call {} past the approval of {}", call.url, rule.name);
            return Err(Code::OutOfScope.because(detail));
        }
        // The provider would call an MCP server without the gate's seeing which tools.
        if let Some(rule) = rule.filter(|rule| rule.tools.is_some()) {
            let detail =
                format!("the provider would call {} past the tools of {}", call.url, rule.name);
            clearance.standing(Err(Code::OutOfScope.because(detail)))?;
        }
        match self.is_guess {
            true => Ok(()),
            false => scope.check_external(call, rule, &mut clearance.waived).map(drop),
        }
    }
}
