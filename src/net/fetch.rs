//! The gate's own requests, which pass the same address guard as the agent's.

use std::sync::Arc;
use std::time::Duration;

use bytes::{Bytes, BytesMut};
use http::header::{CONTENT_TYPE, USER_AGENT};
use http::{HeaderMap, Method, StatusCode};
use pingora_core::protocols::ALPN;
use pingora_http::RequestHeader;
use rustls::pki_types::CertificateDer;
use tokio::time::timeout;

use super::dial::Dialer;
use super::failure::{Failure, describe};
use super::tls::presented_certificates;
use super::upstream::Part;
use crate::atn::Transport;
use crate::atn::url::{Origin, Url};
use crate::decide::{Call, Clearance};
use crate::policy::Policy;
use crate::store::Permit;

/// The most that a handshake message, an Index, an artifact or a schema may weigh.
pub const MAX_DOCUMENT: usize = 1 << 20;

const FETCH_TIMEOUT: Duration = Duration::from_secs(10);

/// The rule by which a fetcher's requests are cleared.
type Clear = fn(&Policy, Call) -> Clearance<'_>;

pub struct Fetched {
    pub status: StatusCode,
    pub headers: HeaderMap,
    pub body: Bytes,
    pub transport: Option<Transport>,
}

pub struct Fetcher {
    policy: Arc<Policy>,
    dialer: Arc<Dialer>,
    clear: Clear,
}

impl Fetcher {
    pub fn new(policy: Arc<Policy>, dialer: Arc<Dialer>, clear: Clear) -> Self {
        Self { policy, dialer, clear }
    }

    /// A GET, or with a body and its media type a POST. Redirects are not followed.
    pub async fn fetch(
        &self,
        url: &Url,
        body: Option<(&'static str, Bytes)>,
    ) -> Result<Fetched, String> {
        // Boxed, since every future that may fetch would otherwise grow by a whole exchange.
        Box::pin(within_limit(self.send(url, body))).await
    }

    /// The body of a GET that is answered with a 200.
    pub async fn get(&self, url: &Url) -> Result<Bytes, String> {
        match self.fetch(url, None).await {
            Ok(fetched) if fetched.status == StatusCode::OK => Ok(fetched.body),
            Ok(fetched) => Err(format!("{url} answered {}", fetched.status)),
            Err(why) => Err(format!("cannot fetch {url}: {why}")),
        }
    }

    fn permit(&self, call: Call) -> Result<Permit<'_>, Failure> {
        Permit::uncounted((self.clear)(&self.policy, call))
            .ok_or_else(|| Failure::Upstream("the request would have to be counted".into()))
    }

    async fn send(
        &self,
        url: &Url,
        body: Option<(&'static str, Bytes)>,
    ) -> Result<Fetched, Failure> {
        let method = if body.is_some() { Method::POST } else { Method::GET };
        let build = || {
            let mut head = RequestHeader::build(&method, b"/", None)?;
            head.insert_header(USER_AGENT, concat!("atn-gate/", env!("CARGO_PKG_VERSION")))?;
            if let Some((content_type, _)) = body {
                head.insert_header(CONTENT_TYPE, content_type)?;
            }
            pingora_core::Result::<_>::Ok(head)
        };
        let head = build().map_err(|error| Failure::Upstream(describe(&error)))?;
        let permit = self.permit(Call::new(method, url.clone()))?;
        exchange(&self.dialer, &permit, head, body.unwrap_or_default().1).await
    }

    /// The certificates that `origin` presents, unverified. No request is sent.
    pub async fn certificates(
        &self,
        origin: &Origin,
    ) -> Result<Vec<CertificateDer<'static>>, String> {
        within_limit(async {
            let permit = self.permit(Call::tunnel(origin))?;
            let stream = self.dialer.tcp(self.dialer.route(&permit).await?).await?;
            let presented = presented_certificates(stream, &origin.host).await;
            presented.map_err(|error| Failure::Upstream(format!("no TLS with {origin}: {error}")))
        })
        .await
    }
}

/// As [`Fetcher::fetch`], for a request that has its head and its permit already.
pub async fn fetch_permitted(
    dialer: &Dialer,
    permit: &Permit<'_>,
    head: RequestHeader,
    body: Bytes,
) -> Result<Fetched, String> {
    Box::pin(within_limit(exchange(dialer, permit, head, body))).await
}

async fn exchange(
    dialer: &Dialer,
    permit: &Permit<'_>,
    head: RequestHeader,
    mut body: Bytes,
) -> Result<Fetched, Failure> {
    let mut upstream = dialer.http(dialer.route(permit).await?, ALPN::H2H1, false).await?;

    let url = &permit.clearance().call.url;
    upstream.send_head(head, (&url.origin, &url.target()), Some(body.len() as u64)).await?;
    while !body.is_empty() {
        upstream.send_some(&mut body).await.map_err(Failure::Upstream)?;
    }
    upstream.end_upload().await.map_err(Failure::Upstream)?;

    let head = upstream.read_head().await?;
    let mut body = BytesMut::new();
    while let Part::Body(piece) = upstream.read().await? {
        if body.len() + piece.len() > MAX_DOCUMENT {
            return Err(Failure::Upstream(format!("the reply is over {MAX_DOCUMENT} bytes")));
        }
        body.extend_from_slice(&piece);
    }
    let transport = upstream.transport();
    upstream.release().await;
    Ok(Fetched {
        status: head.status,
        headers: head.headers.clone(),
        body: body.freeze(),
        transport,
    })
}

async fn within_limit<T>(work: impl Future<Output = Result<T, Failure>>) -> Result<T, String> {
    match timeout(FETCH_TIMEOUT, work).await {
        Ok(Ok(done)) => Ok(done),
        Ok(Err(Failure::Refused(refusal))) => Err(refusal.to_string()),
        Ok(Err(Failure::Upstream(why))) => Err(why),
        Ok(Err(Failure::ClientGone)) | Err(_) => {
            Err(format!("no answer in {} s", FETCH_TIMEOUT.as_secs()))
        }
    }
}
