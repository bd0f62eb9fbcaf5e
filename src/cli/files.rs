//! Reads the files that people write: policies, keys, chains and manifests.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow, bail};
use serde_json::Value;

use super::pod::Pod;
use crate::atn::url::AgentId;
use crate::atn::{Identity, Time};
use crate::jose::did::{self, Method, Purposes};
use crate::jose::{PrivateKey, PublicKey, json};
use crate::policy::{Cluster, Policy, decode};
use crate::store::state_dir::{SECRET, StateDir};
use crate::wire::commerce::Signer;

pub const DEFAULT_POLICY: &str = "atn-gate.yaml";

#[derive(Clone, clap::Args)]
pub struct PolicyArg {
    /// The policy file
    #[arg(
        short,
        long,
        value_name = "FILE",
        env = "ATN_GATE_POLICY",
        default_value = DEFAULT_POLICY
    )]
    pub policy: PathBuf,
    /// In place of the policy's state_dir
    #[arg(long, value_name = "FOLDER", env = "ATN_GATE_STATE_DIR")]
    pub state_dir: Option<PathBuf>,
}

impl PolicyArg {
    pub fn load(&self) -> Result<Policy> {
        self.parse(&read_text(&self.policy)?)
    }

    /// `note` is told of each further file before that is read.
    pub fn parse_noting(&self, text: &str, note: &mut dyn FnMut(&Path)) -> Result<Policy> {
        let note = std::cell::RefCell::new(note);
        self.parse_with(text, &[], &|path| {
            note.borrow_mut()(path);
            std::fs::read(path)
        })
    }

    /// Reads `text` as if it stood in the policy's file.
    pub fn parse(&self, text: &str) -> Result<Policy> {
        self.parse_with(text, &[], &|path| std::fs::read(path))
    }

    pub fn parse_with(
        &self,
        text: &str,
        presets: &[String],
        read: crate::policy::ReadFile,
    ) -> Result<Policy> {
        self.parse_in(&Pod::current()?.cluster, text, presets, read)
    }

    pub fn parse_in(
        &self,
        cluster: &Cluster,
        text: &str,
        presets: &[String],
        read: crate::policy::ReadFile,
    ) -> Result<Policy> {
        let policy = Policy::in_cluster(text, presets, cluster, self.folder(), read);
        let mut policy = policy.with_context(|| self.policy.display().to_string())?;
        policy.state_dir = self.state_dir.clone().unwrap_or(policy.state_dir);
        Ok(policy)
    }

    pub fn folder(&self) -> &Path {
        self.policy.parent().unwrap_or(Path::new(""))
    }
}

pub fn read_text(path: &Path) -> Result<String> {
    decode(std::fs::read(path).with_context(|| format!("cannot read {}", path.display()))?, path)
}

pub fn read_json(path: &Path) -> Result<Value> {
    json::parse(read_text(path)?.as_bytes()).with_context(|| path.display().to_string())
}

pub fn read_key(path: &Path) -> Result<PrivateKey> {
    PrivateKey::from_jwk(&read_json(path)?)
        .with_context(|| format!("{} is not a private key", path.display()))
}

/// Each file is a JWK, a JWK Set, a DID document, or what `identity` or `key new` prints.
pub fn read_public_keys(paths: &[PathBuf]) -> Result<Vec<PublicKey>> {
    let mut keys = Vec::new();
    for path in paths {
        let file = read_json(path)?;
        if let Some(id) = file["id"].as_str().filter(|id| id.starts_with("did:")) {
            for purposes in [Purposes::Signing, Purposes::Delegating] {
                for Method { key, .. } in did::methods(id, &file, purposes)? {
                    keys.extend(Some(key).filter(|key| !keys.contains(key)));
                }
            }
            continue;
        }
        let single = std::slice::from_ref(file.get("jwk").unwrap_or(&file));
        for jwk in file["keys"].as_array().map_or(single, Vec::as_slice) {
            keys.push(
                PublicKey::from_jwk(jwk)
                    .with_context(|| format!("{} is not a key", path.display()))?,
            );
        }
    }
    Ok(keys)
}

/// Reads a list of links, an object with a `chain`, or a single link.
pub fn read_chain(path: &Path) -> Result<Vec<Value>> {
    match read_json(path)? {
        Value::Array(links) => Ok(links),
        Value::Object(mut object) => match object.remove("chain") {
            Some(Value::Array(links)) => Ok(links),
            None => Ok(vec![object.into()]),
            Some(_) => bail!("{}: chain is not a list", path.display()),
        },
        _ => bail!("{} is not a delegation chain", path.display()),
    }
}

pub const DEFAULT_KEY: &str = "agent.jwk";

/// The key that the policy names, or else the one in `state_dir`, which is made if it is missing.
pub fn agent_key(policy: &Policy, state: &StateDir) -> Result<PrivateKey> {
    if let Some(path) = &policy.agent.key {
        return read_key(path).context("agent.key");
    }
    key_in(state, DEFAULT_KEY)
}

pub fn key_in(state: &StateDir, name: &str) -> Result<PrivateKey> {
    state.read_or_create(name, SECRET, || {
        Ok(format!("{:#}\n", PrivateKey::generate().private_jwk()))
    })?;
    read_key(&state.path(name))
}

/// The key with which the gate negotiates for the agent, if the mandate has one.
pub fn signer(policy: &Policy) -> Result<Option<Signer>> {
    let (Some(mandate), Some(path)) = (&policy.mandate, policy.negotiating_key()) else {
        return Ok(None);
    };
    if !path.exists() {
        let path = path.display();
        anyhow::bail!("mandate.key: there is no {path}; `atn-gate key new {path}` makes one");
    }
    let key = read_key(&path).context("mandate.key")?;
    Signer::new(key, mandate.did.as_deref()).map(Some).map_err(anyhow::Error::msg)
}

/// Gathers what the agent will say about itself, and checks that a peer could verify it.
pub fn identity(policy: &Policy, id: &AgentId, key: PrivateKey) -> Result<Identity> {
    let agent = &policy.agent;
    let files = agent.provenance.clone();
    let read_claim = |(claim, path): &(&str, PathBuf)| {
        let value = read_json(path).map_err(|error| format!("provenance.{claim}: {error:#}"))?;
        Ok(((*claim).to_owned(), value))
    };
    let provenance = Box::new(move || files.iter().map(read_claim).collect());
    let identity = Identity {
        id: id.clone(),
        key,
        manifest: policy.declared.manifest.clone(),
        chain: agent
            .delegation
            .as_deref()
            .map(read_chain)
            .transpose()
            .context("agent.delegation")?,
        provenance,
        routes: policy.routes.published(),
        lifetime: agent.artifact_lifetime,
        tls_certificate: None,
        is_self_contained: agent.is_issued,
    };
    let now = Time::now();
    let publication = identity
        .publish(
            &identity.edition(now),
            &(identity.provenance)().map_err(|why| anyhow!("agent.{why}"))?,
            now,
        )
        .map_err(|fault| anyhow!("agent.{}", fault.detail))?;
    // A hello carries all of them, encoded twice.
    let size: usize =
        publication.artifacts.0.iter().chain([&publication.index]).map(|jws| jws.size()).sum();
    let most = crate::net::MAX_DOCUMENT / 2;
    if size > most {
        bail!("the agent's artifacts come to {size} bytes, and peers take at most {most}");
    }
    Ok(identity)
}

/// What all of a user's runs keep.
pub fn user_state() -> Option<PathBuf> {
    let absolute =
        |name| std::env::var_os(name).map(PathBuf::from).filter(|path| path.is_absolute());
    let base = absolute("XDG_STATE_HOME").or_else(|| Some(absolute("HOME")?.join(".local/state")));
    Some(base?.join("atn-gate"))
}
