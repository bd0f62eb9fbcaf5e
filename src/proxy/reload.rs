//! Holds the exchanges that began under one policy to the next.

use std::sync::Arc;

use super::Gate;
use super::pump::Stop;
use super::subject::Subject;
use crate::atn::Time;
use crate::decide::{self, Clearance, Code, Refusal, Scope, Tunnel};
use crate::policy::Mode;

impl Gate {
    /// For a request that may have waited since it was judged.
    pub(super) fn check_still_allowed(&self, subject: &Subject) -> Result<(), Refusal> {
        if self.is_latest() { Ok(()) } else { self.latest().judge_anew(subject) }
    }

    pub(super) fn refusal_after_reload(self: &Arc<Self>, subject: &Subject) -> Stop {
        let (mut gate, subject) = (self.clone(), subject.clone());
        Box::pin(async move {
            loop {
                gate.replaced.cancelled().await;
                gate = gate.latest();
                if let Err(refusal) = gate.judge_anew(&subject) {
                    return refusal;
                }
            }
        })
    }

    /// Sessions, and the capabilities in force, are looked after where they are kept.
    fn judge_anew(&self, subject: &Subject) -> Result<(), Refusal> {
        let (policy, Some(call)) = (&*self.policy, &subject.call) else { return Ok(()) };
        if subject.is_inbound {
            return match (Clearance::public(policy, call), &subject.session_id) {
                (Some(_), _) => Ok(()),
                (None, None) => Err(Code::OutOfScope.because("this route is no longer public")),
                (None, Some(_)) => decide::fit(
                    policy.declared.served.iter(),
                    Some(&policy.routes),
                    call,
                    Time::now(),
                )
                .map(drop),
            };
        }
        Scope { policy, in_force: &[] }.outbound(call.clone())?;
        let is_unseen = call.method == http::Method::CONNECT && policy.mode == Mode::Enforce;
        if is_unseen && Tunnel::to(policy, &call.url.origin) == Tunnel::Inspect {
            return Err(Code::DestinationNotListed
                .because("the policy no longer lets this tunnel go unseen"));
        }
        Ok(())
    }
}
