//! The other end of an inbound connection, and what is worked out once for all of its requests.

use std::net::IpAddr;
use std::sync::{Arc, Weak};

use arc_swap::ArcSwapOption;
use http::{HeaderMap, HeaderValue};

use super::rewrite::Hop;
use super::session::SessionNames;
use crate::atn::handshake::{COUNTERSIGNATURE_HEADER, TOKEN_HEADER};
use crate::decide::Refusal;
use crate::net::TlsInfo;
use crate::peering::Peering;
use crate::store::Session;

pub struct Caller {
    pub(super) hop: Hop,
    pub(super) tls: TlsInfo,
    /// The session of its last request, which is nearly always that of its next.
    last: ArcSwapOption<(Weak<Session>, Arc<SessionNames>)>,
}

impl Caller {
    pub fn new(address: IpAddr, tls: TlsInfo) -> Self {
        Self { hop: Hop::new(address), tls, last: ArcSwapOption::empty() }
    }

    /// Each request must show its token and pass every check. Only the names are remembered.
    pub(super) async fn session(
        &self,
        peering: &Arc<Peering>,
        headers: &HeaderMap,
    ) -> Result<(Arc<Session>, Arc<SessionNames>), Refusal> {
        let header = |name| headers.get(name).map(HeaderValue::as_bytes);
        let (token, countersignature) = (header(TOKEN_HEADER), header(COUNTERSIGNATURE_HEADER));
        let session = peering.admit(token, countersignature, &self.tls).await?;
        if let Some(last) = &*self.last.load()
            && last.0.as_ptr() == Arc::as_ptr(&session)
        {
            return Ok((session, last.1.clone()));
        }
        let names = Arc::new(SessionNames::of(&session)?);
        self.last.store(Some(Arc::new((Arc::downgrade(&session), names.clone()))));
        Ok((session, names))
    }
}
