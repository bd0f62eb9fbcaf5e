//! Makes verified connections under one set of roots.

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::BoxFuture;
use pingora_core::ErrorType;
use pingora_core::connectors::ConnectorOptions;
use pingora_core::connectors::http::Connector;
use pingora_core::protocols::http::client::HttpSession;
use pingora_core::upstreams::peer::HttpPeer;
use rustls::pki_types::CertificateDer;

use super::failure::describe;
use super::tls::{self, roots};
use crate::atn::url::Host;
use crate::cache::Cache;
use crate::policy::Policy;

const POOL_SIZE: usize = 256;

/// How rustls begins each complaint about a server's certificate.
const BAD_CERTIFICATE: &str = "invalid peer certificate";

/// The gate shows its certificate to peers only, so that the agent cannot borrow it.
pub struct Connectors {
    anonymous: Arc<Connector>,
    for_peers: Arc<Connector>,
    roots: roots::Certificates,
    /// For the hosts whose certificate did not verify, the digests of the roots that name them.
    self_signed: Cache<Host, Arc<[Vec<u8>]>>,
}

impl Connectors {
    pub fn new(policy: &Policy, roots: &[CertificateDer], scratch: &Path) -> anyhow::Result<Self> {
        // Pingora would otherwise install a provider of its own choosing.
        tls::provider();
        // Pingora takes roots only from a file, which it reads at once.
        let file = tempfile::NamedTempFile::new_in(scratch)?;
        std::fs::write(file.path(), roots::to_pem(roots))?;
        let mut options = ConnectorOptions::new(POOL_SIZE);
        options.ca_file = Some(file.path().to_string_lossy().into_owned());
        let anonymous = Arc::new(Connector::new(Some(options.clone())));
        let with = |for_peers| Self {
            anonymous: anonymous.clone(),
            for_peers,
            roots: roots.iter().map(|root| root.clone().into_owned()).collect(),
            self_signed: Cache::new(256).with_time_to_live(|_| Duration::from_secs(60)),
        };
        let (Some(cert), Some(key)) = (&policy.tls.cert, &policy.tls.key) else {
            return Ok(with(anonymous.clone()));
        };
        // pingora panics on a file that it cannot read.
        tls::configured(policy)?;
        let chain = tempfile::NamedTempFile::new_in(scratch)?;
        std::fs::write(chain.path(), roots::to_pem(&roots::read_pem(&policy.folder.join(cert))?))?;
        options.cert_key_file = Some((
            chain.path().to_string_lossy().into(),
            policy.folder.join(key).to_string_lossy().into(),
        ));
        Ok(with(Arc::new(Connector::new(Some(options)))))
    }

    pub fn get(&self, is_to_peer: bool) -> &Arc<Connector> {
        if is_to_peer { &self.for_peers } else { &self.anonymous }
    }

    /// Also says whether the connection has been used before.
    pub async fn connect(
        &self,
        is_to_peer: bool,
        peer: &mut HttpPeer,
        host: &Host,
    ) -> Result<(HttpSession, bool), String> {
        let connector = self.get(is_to_peer);
        if let Some(listed) = self.self_signed.get(host)
            && let Some(session) = connect_to_listed(connector, peer, &listed).await
        {
            return Ok(session);
        }
        let why = match connect(connector, peer).await {
            Err(why) if why.contains(BAD_CERTIFICATE) => why,
            outcome => return outcome,
        };
        let listed = Arc::<[_]>::from(tls::roots_naming(&self.roots, host));
        if !listed.is_empty()
            && let Some(session) = connect_to_listed(connector, peer, &listed).await
        {
            self.self_signed.insert(host.clone(), listed);
            return Ok(session);
        }
        Err(format!(
            "{why}; if it is the server that you mean, add its certificate or its CA to tls.extra_roots"
        ))
    }
}

/// Takes a server's certificate on its digest alone. TLS still proves that the server has its key.
async fn connect_to_listed(
    connector: &Connector,
    peer: &mut HttpPeer,
    listed: &[Vec<u8>],
) -> Option<(HttpSession, bool)> {
    // Pingora pools these apart from the connections that it has verified.
    let mut unverified = peer.clone();
    unverified.options.verify_cert = false;
    let connected = connect(connector, &unverified).await.ok()?;
    let is_listed = listed.contains(&connected.0.digest()?.ssl_digest.as_ref()?.cert_digest);
    is_listed.then(|| {
        *peer = unverified;
        connected
    })
}

/// Boxed, since its state is large and nests too deeply for the compiler.
fn get_session<'a>(
    connector: &'a Connector,
    peer: &'a HttpPeer,
) -> BoxFuture<'a, pingora_core::Result<(HttpSession, bool)>> {
    boxed!(connector.get_http_session(peer))
}

async fn connect(connector: &Connector, peer: &HttpPeer) -> Result<(HttpSession, bool), String> {
    let mut outcome = get_session(connector, peer).await;
    // A pooled HTTP/2 connection may have died. Nothing has been sent yet.
    if outcome.as_ref().is_err_and(|error| error.etype == ErrorType::H2Error) {
        outcome = get_session(connector, peer).await;
    }
    outcome.map_err(|error| match describe(&error) {
        why if error.etype == ErrorType::TLSHandshakeFailure && !why.contains(BAD_CERTIFICATE) => {
            format!(
                "{why}; the gate speaks TLS 1.2 and 1.3 with modern ciphers and shows no client \
                 certificate, so for any other server give its rule `inspect: false`"
            )
        }
        why => why,
    })
}
