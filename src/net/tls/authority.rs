//! The local CA that signs a certificate for each host that the agent calls.

use std::path::PathBuf;
use std::sync::Arc;

use anyhow::Context;
use rcgen::{BasicConstraints, IsCa, Issuer, KeyPair, KeyUsagePurpose};
use rustls::ServerConfig;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, PrivatePkcs8KeyDer};
use rustls::sign::{CertifiedKey, SigningKey};

use super::config::{DAY, params, provider, server_config, server_params};
use super::roots;
use crate::atn::url::Host;
use crate::cache::Cache;
use crate::store::state_dir::{self, PUBLIC, SECRET, StateDir};

const MAX_MINTED: usize = 1024;

pub struct Authority {
    /// What the agent must trust, in PEM.
    pub certificate: String,
    issuer: Issuer<'static, KeyPair>,
    /// One key serves every leaf. It never leaves memory.
    leaf_key: KeyPair,
    leaf_signer: Arc<dyn SigningKey>,
    minted: Cache<Host, Arc<ServerConfig>>,
}

impl Authority {
    /// The CA in `state_dir`, and the file with its certificate.
    pub fn open(state: &StateDir) -> anyhow::Result<(Self, PathBuf)> {
        // The key and its certificate share a file, so that a crash cannot part them.
        let pem = state.read_or_create("ca.key", SECRET, generate)?;
        let authority = Self::read(&pem)
            .with_context(|| format!("{} is damaged", state.path("ca.key").display()))?;
        let file = state.path("ca.crt");
        if std::fs::read_to_string(&file).ok().as_ref() != Some(&authority.certificate) {
            state_dir::replace(&file, PUBLIC, authority.certificate.as_bytes())?;
        }
        Ok((authority, file))
    }

    /// A CA whose key is never written anywhere.
    pub fn ephemeral() -> anyhow::Result<Self> {
        Self::read(&generate()?)
    }

    fn read(pem: &str) -> anyhow::Result<Self> {
        let certificate = CertificateDer::from_pem_slice(pem.as_bytes())?;
        let key = KeyPair::try_from(&PrivateKeyDer::from_pem_slice(pem.as_bytes())?)?;
        let leaf_key = KeyPair::generate()?;
        Ok(Self {
            issuer: Issuer::from_ca_cert_der(&certificate, key)?,
            certificate: roots::to_pem(&[certificate]),
            leaf_signer: provider()
                .key_provider
                .load_private_key(PrivatePkcs8KeyDer::from(leaf_key.serialize_der()).into())?,
            leaf_key,
            minted: Cache::new(MAX_MINTED).with_time_to_live(|_| DAY),
        })
    }

    pub fn config_for(&self, host: &Host) -> Result<Arc<ServerConfig>, rcgen::Error> {
        if let Some(config) = self.minted.get(host) {
            return Ok(config);
        }
        let leaf = server_params(host, 30)?.signed_by(&self.leaf_key, &self.issuer)?;
        let certificate = CertifiedKey::new(vec![leaf.into()], self.leaf_signer.clone());
        let mut config = server_config(certificate, Arc::new(rustls::server::NoClientAuth));
        // Over loopback a ticket arrives just as the client writes its request. One that reads and
        // writes in two threads, as Python's `websockets` does, can then lose the request in OpenSSL.
        config.send_tls13_tickets = 0;
        Ok(self.minted.get_or_insert_with(host, || Arc::new(config)))
    }
}

fn generate() -> anyhow::Result<String> {
    // The name is unique, so that two gates' CAs can stand in one bundle.
    let mut params = params(&format!("atn-gate CA {}", uuid::Uuid::new_v4().simple()), 3650);
    params.is_ca = IsCa::Ca(BasicConstraints::Constrained(0));
    params.key_usages = vec![KeyUsagePurpose::KeyCertSign, KeyUsagePurpose::CrlSign];
    let key = KeyPair::generate()?;
    Ok(key.serialize_pem() + &params.self_signed(&key)?.pem())
}
