//! Gets from the issuer what a policy leaves to it, and keeps that in files, so that a gate which
//! starts again needs no issuer.

use std::fs;
use std::path::{Component, Path, PathBuf};

use anyhow::{Context, Result, ensure};
use rcgen::KeyPair;
use serde_json::json;

use crate::atn::{Chain, Issuers, Time, Validity};
use crate::cli::files;
use crate::cli::pod::Pod;
use crate::issuer::{Client, StoreLogin};
use crate::jose::PublicKey;
use crate::net::tls::roots;
use crate::policy::{Policy, SecretSource, StoreFile};
use crate::store::state_dir::{self, SECRET, StateDir};

const CHAIN: &str = "chain.json";
const CERTIFICATE: &str = "tls.crt";
const TLS_KEY: &str = "tls.key";
const STORE_URL: &str = "store-url";
const STORE_PASSWORD: &str = "store-password";

/// Its methods block.
pub struct Enrolment {
    client: Client,
    folder: StateDir,
    has_store: bool,
}

impl Enrolment {
    pub fn of(pod: &Pod) -> Result<Option<Self>> {
        let Some(issuer) = pod.context.as_ref().and_then(|context| context.issuer.as_ref()) else {
            return Ok(None);
        };
        let client = Client {
            url: issuer.url.clone(),
            root: roots::parse_pem(issuer.root.as_bytes())?,
            token_file: issuer.token_file.clone(),
        };
        Ok(Some(Self { client, folder: StateDir::open(&issuer.folder)?, has_store: issuer.store }))
    }

    /// Refuses a policy that would have the gate read out its own credentials.
    pub fn check_private(&self, policy: &Policy) -> Result<()> {
        let secrets = policy.secret_sources().filter_map(|source| match source {
            SecretSource::File(path) => Some(policy.folder.join(path)),
            SecretSource::Env(_) => None,
        });
        let provenance = policy.agent.provenance.iter().map(|(_, path)| path.clone());
        let keys = policy.key_files();
        let private = [
            self.client.token_file.with_file_name(""),
            self.folder.path(""),
            policy.state_dir.clone(),
        ];
        let [token, issued, state] = private.map(|folder| real(&folder));
        let sent = secrets.chain(provenance).map(|path| (path, true));
        for (path, is_sent) in
            sent.chain(keys.chain(policy.public_files()).map(|path| (path, false)))
        {
            let real = real(&path);
            // These could lead anywhere by the time that the file is read.
            let is_unsettled = real.starts_with("/proc")
                || path.starts_with("/proc")
                || real.components().any(|part| part == Component::ParentDir);
            ensure!(
                !(is_unsettled
                    || real.starts_with(&token)
                    || real.starts_with(&issued)
                    || (is_sent && real.starts_with(&state))),
                "the policy names {}, which is the gate's alone",
                path.display()
            );
        }
        Ok(())
    }

    /// Points the policy at the files, and asks for those that are missing or have expired.
    pub fn complete(&self, policy: &mut Policy) -> Result<()> {
        if self.has_store && policy.store.is_none() {
            if !self.folder.path(STORE_URL).exists() {
                self.log_in()?;
            }
            policy.store = Some(StoreFile {
                url: fs::read_to_string(self.folder.path(STORE_URL))?,
                password: Some(SecretSource::File(self.folder.path(STORE_PASSWORD))),
                is_bundled: true,
            });
        }
        if policy.agent.is_issued {
            let key = files::agent_key(policy, &StateDir::open(&policy.state_dir)?)?.public();
            if self.validity(policy, &key).is_none() {
                self.renew(policy, key)?;
            }
            policy.agent.delegation = Some(self.folder.path(CHAIN));
            if policy.tls.cert.is_none() {
                policy.tls.cert = Some(self.folder.path(CERTIFICATE));
                policy.tls.key = Some(self.folder.path(TLS_KEY));
            }
        }
        Ok(())
    }

    /// That of the link in the files, if it is in date and for this agent.
    pub fn validity(&self, policy: &Policy, key: &PublicKey) -> Option<Validity> {
        let links = files::read_chain(&self.folder.path(CHAIN)).ok()?;
        let chain = Chain::verify(&links, &Issuers::Own, Time::now()).ok()?;
        chain.check_leaf(policy.agent.id.as_ref()?, key).ok()?;
        Some(chain.leaf().validity)
    }

    pub fn renew(&self, policy: &Policy, key: PublicKey) -> Result<()> {
        let tls_key = self
            .folder
            .read_or_create(TLS_KEY, SECRET, || Ok(KeyPair::generate()?.serialize_pem()))?;
        let issued = self.client.identity(key, &KeyPair::from_pem(&tls_key)?)?;
        ensure!(
            policy.agent.id.as_ref() == Some(&issued.agent_id),
            "the issuer calls this pod {}, which is not what its injector did",
            issued.agent_id
        );
        // The link goes last, since it says when to ask again.
        self.keep(CERTIFICATE, &issued.certificate)?;
        self.keep(CHAIN, &json!(issued.chain).to_string())
    }

    /// Also has the issuer make the namespace's user again, if the store has lost it.
    pub fn log_in(&self) -> Result<()> {
        let StoreLogin { url, password } = self.client.store_login()?;
        self.keep(STORE_PASSWORD, &password)?;
        self.keep(STORE_URL, &url)
    }

    fn keep(&self, name: &str, content: &str) -> Result<()> {
        let path = self.folder.path(name);
        state_dir::replace(&path, SECRET, content.as_bytes())
            .with_context(|| format!("cannot write {}", path.display()))
    }
}

/// Without links, as far as it exists.
fn real(path: &Path) -> PathBuf {
    let resolve =
        |known: &Path| Some(known.canonicalize().ok()?.join(path.strip_prefix(known).ok()?));
    path.ancestors().find_map(resolve).unwrap_or_else(|| path.into())
}
