//! The certificate that peers see.

use std::path::PathBuf;
use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use aws_lc_rs::signature::Ed25519KeyPair;
use rcgen::KeyPair;
use rustls::ServerConfig;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::server::danger::ClientCertVerifier;
use rustls::server::{NoClientAuth, WebPkiClientVerifier};
use rustls::sign::CertifiedKey;
use x509_parser::extensions::GeneralName;

use super::config::{provider, server_config, server_params};
use super::roots;
use crate::atn::url::Host;
use crate::jose::{Digest, PrivateKey};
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
    config(chain, key, client_verifier(policy)?)
        .context("tls.key does not belong to tls.cert")
        .map(Some)
}

/// A certificate of the gate's own.
pub struct SelfSigned {
    pub config: Arc<ServerConfig>,
    pub file: PathBuf,
    pub digest: Digest,
}

/// Replicas make the same one from the key that they share, so that one pin holds for all.
pub fn self_signed(
    policy: &Policy,
    state: &StateDir,
    host: &Host,
    shared: Option<&PrivateKey>,
) -> Result<SelfSigned> {
    let clients = client_verifier(policy)?;
    // Each host has its files, so that changing the agent's id loses no pinned certificate.
    let name = |ending: &str| format!("inbound-{}.{ending}", host.bare());
    let pem = state.read_or_create(&name("key"), SECRET, || {
        let mut params = server_params(host, 3650)?;
        let key = match shared {
            None => KeyPair::generate()?,
            Some(shared) => {
                // Ed25519 signs alike each time, so nothing else may vary.
                let seed = shared.derive(&format!("atn-gate inbound certificate for {host}"));
                params.serial_number = Some(Digest::of(seed).as_bytes()[..16].to_vec().into());
                params.not_before = rcgen::date_time_ymd(2025, 1, 1);
                params.not_after = rcgen::date_time_ymd(2125, 1, 1);
                let pkcs8 = Ed25519KeyPair::from_seed_unchecked(&seed)?.to_pkcs8v1()?;
                KeyPair::try_from(pkcs8.as_ref())?
            }
        };
        Ok(key.serialize_pem() + &params.self_signed(&key)?.pem())
    })?;
    let read = || -> Result<_> {
        let chain = vec![CertificateDer::from_pem_slice(pem.as_bytes())?];
        let public = roots::to_pem(&chain);
        let stored = state.read_or_create(&name("crt"), PUBLIC, || Ok(public.clone()))?;
        ensure!(stored == public, "{} belongs to another key; remove it", name("crt"));
        Ok(SelfSigned {
            digest: Digest::of(&chain[0]),
            file: state.path(&name("crt")),
            config: config(chain, PrivateKeyDer::from_pem_slice(pem.as_bytes())?, clients)?,
        })
    };
    read().with_context(|| format!("cannot use {}", state.path(&name("key")).display()))
}

fn config(
    chain: Vec<CertificateDer<'static>>,
    key: PrivateKeyDer<'static>,
    clients: Arc<dyn ClientCertVerifier>,
) -> Result<Arc<ServerConfig>> {
    Ok(Arc::new(server_config(CertifiedKey::from_der(chain, key, &provider())?, clients)))
}

/// A client without a certificate may still read the Index and the public routes.
pub fn client_verifier(policy: &Policy) -> Result<Arc<dyn ClientCertVerifier>> {
    let Some(path) = &policy.tls.client_ca else { return Ok(Arc::new(NoClientAuth)) };
    let mut authorities = rustls::RootCertStore::empty();
    authorities.add_parsable_certificates(
        roots::read_pem(&policy.folder.join(path)).context("tls.client_ca")?,
    );
    Ok(WebPkiClientVerifier::builder_with_provider(authorities.into(), provider())
        .allow_unauthenticated()
        .build()?)
}

/// An SVID has exactly one URI among its names.
pub fn spiffe_id(certificate: &[u8]) -> Option<String> {
    let (_, certificate) = x509_parser::parse_x509_certificate(certificate).ok()?;
    let names = &certificate.subject_alternative_name().ok()??.value.general_names;
    let mut uris = names
        .iter()
        .filter_map(|name| if let GeneralName::URI(uri) = name { Some(*uri) } else { None });
    uris.next().filter(|_| uris.next().is_none()).map(str::to_owned)
}
