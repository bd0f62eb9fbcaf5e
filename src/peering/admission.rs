//! Finds the session that a peer's request belongs to.

use std::sync::Arc;

use super::Peering;
use crate::atn::Time;
use crate::decide::{Code, Refusal};
use crate::net::TlsInfo;
use crate::store::Session;

impl Peering {
    /// No request is served before both have signed.
    pub async fn admit(
        self: &Arc<Self>,
        token: Option<&[u8]>,
        countersignature: Option<&[u8]>,
        tls: &TlsInfo,
    ) -> Result<Arc<Session>, Refusal> {
        let required = |why: &str| Code::SessionRequired.because(why);
        let token = token.ok_or_else(|| {
            required("this agent needs an ATN session; start at /.well-known/atn")
        })?;
        let session = self.store.session(&self.policy, token, Time::now()).await?;
        let session =
            session.ok_or_else(|| required("the session is unknown, ended or expired"))?;
        let is_unbound = self.policy.tls.client_ca.is_some() && session.certificate.is_none();
        if is_unbound || session.certificate != tls.certificate {
            return Err(required("the session is bound to another TLS client certificate"));
        }
        self.vouch_for(&session).await?;

        let agreement = &session.agreement;
        if !session.is_countersigned() {
            let detached =
                countersignature.ok_or_else(|| required("the receipt is not yet countersigned"))?;
            let signature = (agreement.receipt.attach(&String::from_utf8_lossy(detached)))
                .and_then(|signature| signature.verify(&agreement.peer_key).map(|()| signature))
                .map_err(|error| required(&format!("the countersignature is invalid: {error}")))?;
            boxed!(self.store.countersign(&session, signature)).await?;
        }
        // Each replica's log must hold the receipts of the calls in it.
        if let Some(signature) = session.countersignature.get() {
            session.recorded.call_once(|| {
                self.record_session("responder", agreement, signature, &session.terms)
            });
        }
        Ok(session)
    }
}
