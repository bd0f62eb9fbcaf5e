//! The certificate that peers see.

use std::path::PathBuf;
use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use rcgen::KeyPair;
use rustls::ServerConfig;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::sign::CertifiedKey;

use super::{provider, roots, server_config, server_params};
use crate::atn::url::Host;
use crate::jose::Digest;
use crate::policy::Policy;
use crate::store::state_dir::{PUBLIC, SECRET, StateDir};

/// The policy's `tls.cert` and `tls.key`, if it has them.
pub fn configured(policy: &Policy) -> Result<Option<Arc<ServerConfig>>> {
    let (Some(cert), Some(key)) = (&policy.tls.cert, &policy.tls.key) else {
        return Ok(None);
    };
    let chain = roots::read_pem(&policy.folder.join(cert)).context("tls.cert")?;
    let path = policy.folder.join(key);
    let key = PrivateKeyDer::from_pem_file(&path)
        .map_err(|error| match error {
            rustls::pki_types::pem::Error::Io(error) => error.into(),
            _ => anyhow::anyhow!("it holds no private key in PEM"),
        })
        .with_context(|| format!("tls.key: {}", path.display()))?;
    config(chain, key).context("tls.key does not belong to tls.cert").map(Some)
}

/// A certificate of the gate's own.
pub struct SelfSigned {
    pub config: Arc<ServerConfig>,
    pub file: PathBuf,
    pub digest: Digest,
}

pub fn self_signed(state: &StateDir, host: &Host) -> Result<SelfSigned> {
    // Each host has its files, so that changing the agent's id loses no pinned certificate.
    let name = |ending: &str| format!("inbound-{}.{ending}", host.bare());
    let pem = state.read_or_create(&name("key"), SECRET, || {
        let key = KeyPair::generate()?;
        Ok(key.serialize_pem() + &server_params(host, 3650)?.self_signed(&key)?.pem())
    })?;
    let read = || -> Result<_> {
        let chain = vec![CertificateDer::from_pem_slice(pem.as_bytes())?];
        let public = roots::to_pem(&chain);
        let stored = state.read_or_create(&name("crt"), PUBLIC, || Ok(public.clone()))?;
        ensure!(stored == public, "{} belongs to another key; remove it", name("crt"));
        Ok(SelfSigned {
            digest: Digest::of(&chain[0]),
            file: state.path(&name("crt")),
            config: config(chain, PrivateKeyDer::from_pem_slice(pem.as_bytes())?)?,
        })
    };
    read().with_context(|| format!("cannot use {}", state.path(&name("key")).display()))
}

fn config(
    chain: Vec<CertificateDer<'static>>,
    key: PrivateKeyDer<'static>,
) -> Result<Arc<ServerConfig>> {
    Ok(Arc::new(server_config(CertifiedKey::from_der(chain, key, &provider())?)))
}
