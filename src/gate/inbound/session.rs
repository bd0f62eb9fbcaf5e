//! What an inbound request's session means for it: the agent is told of it, and its end binds.

use std::sync::Arc;

use http::HeaderValue;
use pingora_http::ResponseHeader;

use crate::atn::Time;
use crate::decide::{Code, Grant, Refusal};
use crate::gate::state::Gate;
use crate::gate::stops::SESSION_GRACE;
use crate::relay::{Filter, Stop, UpstreamRequest};
use crate::store::Session;

/// A session as the logs and the agent are told of it.
pub struct SessionNames {
    pub peer: Arc<str>,
    pub id: Arc<str>,
    headers: [(&'static str, HeaderValue); 2],
}

impl SessionNames {
    pub fn of(session: &Session) -> Result<Self, Refusal> {
        let (peer, id) = (session.agreement.peer.as_str(), session.agreement.session_id.as_str());
        let headers = [header("atn-peer", peer)?, header("atn-session-id", id)?];
        Ok(Self { peer: peer.into(), id: id.into(), headers })
    }

    /// Tells the agent who is calling, and under what.
    pub fn set_headers(
        &self,
        request: &mut UpstreamRequest,
        grants: &[Arc<Grant>],
    ) -> Result<(), Refusal> {
        let ids: Vec<_> = grants.iter().map(|grant| grant.capability.id.as_str()).collect();
        let capabilities = header("atn-capability", &ids.join(", "))?;
        for (name, value) in self.headers.iter().cloned().chain([capabilities]) {
            if !value.is_empty() {
                request.set(name, value);
            }
        }
        Ok(())
    }
}

fn header(name: &'static str, value: &str) -> Result<(&'static str, HeaderValue), Refusal> {
    let invalid = |_| Code::Malformed.because(format!("{name} is no header"));
    Ok((name, value.try_into().map_err(invalid)?))
}

/// For a request whose body, approval or turn may have been long in coming.
pub fn check_still_valid(gate: &Gate, session: &Session) -> Result<(), Refusal> {
    check_unrevoked(session)?;
    if !session.is_live(Time::now()) {
        return Err(
            Code::SessionRequired.because("the session ended before the request was sent on")
        );
    }
    if !gate.is_latest() && !session.stands_under(&gate.latest().policy) {
        return Err(Code::SessionRequired.because("the policy has changed, and ended the session"));
    }
    Ok(())
}

fn check_unrevoked(session: &Session) -> Result<(), Refusal> {
    session.revoked.get().map_or(Ok(()), |why| Err(Code::OutOfScope.because(why)))
}

/// Withholds the reply from a peer whose delegation was revoked while it waited.
pub struct RevocationCheck(pub Arc<Session>);

impl Filter for RevocationCheck {
    fn head(&mut self, _: &mut ResponseHeader) -> Result<(), Refusal> {
        check_unrevoked(&self.0)
    }
}

/// Fires when the session has ended, and none that carries `grants` has taken its place.
pub fn ended(gate: &Arc<Gate>, session: &Arc<Session>, grants: &[Arc<Grant>]) -> Stop {
    let (gate, mut session, grants) = (gate.clone(), session.clone(), grants.to_vec());
    Box::pin(async move {
        let carries_all = |next: &Session| {
            grants.iter().all(|grant| next.agreement.capabilities.contains(&grant.capability))
        };
        while let Some(first) = grants.first() {
            session.over().await;
            if let Err(refusal) = check_unrevoked(&session) {
                return refusal;
            }
            tokio::time::sleep(SESSION_GRACE).await;
            let gate = gate.latest();
            match gate.store.successor(&gate.policy, &session, first, Time::now()).await {
                Ok(Some(next)) if carries_all(&next) => session = next,
                _ => break,
            }
            if let Some(peering) = &gate.peering
                && peering.vouch_for(&session).await.is_err()
            {
                break;
            }
        }
        // Not `session_required`, on which the peer's gate would send the request again.
        Code::OutOfScope.because("the session has ended and was not renewed")
    })
}
