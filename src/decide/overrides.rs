//! A call that overrides its method must pass as each of them, and pays as the dearest.

use super::{Call, Clearance, Code, Lane, Refusal, Scope};

impl Call {
    /// The call as a server that heeds each override would see it.
    pub(super) fn as_overridden(&self) -> impl Iterator<Item = Self> {
        let seen_as = |method: &http::Method| Self {
            method: method.clone(),
            overrides: Vec::new(),
            ..self.clone()
        };
        self.overrides.iter().map(seen_as)
    }
}

impl<'a> Scope<'a> {
    pub(super) fn check_overrides(self, sent: &mut Clearance<'a>) -> Result<(), Refusal> {
        for call in sent.call.as_overridden().collect::<Vec<_>>() {
            let other = self.outbound(call)?;
            let is_metered = |clearance: &Clearance| matches!(clearance.lane, Lane::Model(_));
            let source = |clearance: &Clearance<'a>| clearance.secret.map(|secret| &secret.source);
            if (is_metered(&other) && !is_metered(sent))
                || (sent.secret.is_some() && source(sent) != source(&other))
            {
                let (method, rule) = (&other.call.method, other.rule);
                let detail = format!(
                    "as a {method} this falls under {rule}; send it as one, without an override"
                );
                return Err(Code::OutOfScope.because(detail));
            }
            for throttle in other.throttles {
                if sent.throttles.iter().all(|taken| taken.key != throttle.key) {
                    sent.throttles.push(throttle);
                }
            }
            if other.fee > sent.fee {
                (sent.fee, sent.budgets) = (other.fee, other.budgets);
            }
            sent.effect =
                sent.effect.map(|effect| other.effect.map_or(effect, |other| other.max(effect)));
            sent.waived = sent.waived.take().or(other.waived);
        }
        Ok(())
    }
}
