//! A gate's requests to the issuer.

use std::io::Read;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result, bail};
use rcgen::{CertificateParams, KeyPair};
use rustls::pki_types::CertificateDer;
use rustls::{ClientConfig, RootCertStore};
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::messages::{
    IDENTITY_PATH, IdentityRequest, IssuedIdentity, STORE_PATH, StoreLogin, StoreRequest,
};
use crate::jose::PublicKey;
use crate::net::tls::client_builder;
use crate::net::tls::roots::Certificates;

const TIMEOUT: Duration = Duration::from_secs(8);
const LONGEST_REPLY: u64 = 64 << 10;

/// Its calls block.
#[derive(Clone)]
pub struct Client {
    pub url: String,
    pub root: Certificates,
    pub token_file: PathBuf,
}

/// Believes only servers under `roots`.
pub(super) fn tls_under(roots: &[CertificateDer]) -> ClientConfig {
    let mut store = RootCertStore::empty();
    store.add_parsable_certificates(roots.iter().cloned());
    client_builder().with_root_certificates(store).with_no_client_auth()
}

impl Client {
    pub fn identity(&self, key: PublicKey, tls_key: &KeyPair) -> Result<IssuedIdentity> {
        let csr = CertificateParams::default().serialize_request(tls_key)?.pem()?;
        self.post(IDENTITY_PATH, &IdentityRequest { token: self.token()?, key, csr })
    }

    pub fn store_login(&self) -> Result<StoreLogin> {
        self.post(STORE_PATH, &StoreRequest { token: self.token()? })
    }

    fn token(&self) -> Result<String> {
        let token = std::fs::read_to_string(&self.token_file);
        Ok(token
            .with_context(|| format!("cannot read {}", self.token_file.display()))?
            .trim()
            .into())
    }

    fn post<T: DeserializeOwned>(&self, path: &str, request: &impl Serialize) -> Result<T> {
        let send = || {
            let client = reqwest::blocking::Client::builder()
                .use_preconfigured_tls(tls_under(&self.root))
                .no_proxy()
                .redirect(reqwest::redirect::Policy::none())
                .timeout(TIMEOUT)
                .build()?;
            let reply = client
                .post(format!("{}{path}", self.url))
                .body(serde_json::to_vec(request)?)
                .send()?;
            let (status, mut body) = (reply.status(), String::new());
            reply.take(LONGEST_REPLY).read_to_string(&mut body)?;
            if !status.is_success() {
                bail!("it answered {status}: {}", body.trim());
            }
            serde_json::from_str(&body).ok().context("its answer cannot be read")
        };
        send().with_context(|| format!("the issuer at {}", self.url))
    }
}
