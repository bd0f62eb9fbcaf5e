//! What `run` reads from its environment, and what it changes in the command's.

use std::collections::BTreeSet;
use std::env;
use std::ffi::OsString;

use anyhow::{Result, anyhow};

use crate::atn::url::{Origin, Scheme, Url};
use crate::confine::clients::PROXY_VARIABLES;
use crate::gate::secrets;
use crate::policy::{PROVIDERS, Policy, SecretSource};
use crate::wire::model::Api;

/// Some clients check that a key starts this way.
const PLACEHOLDER: &str = "sk-atn-gate-placeholder";

/// A shorter key could turn up in an unrelated variable by chance.
const DISTINCTIVE: usize = 12;

/// A model provider that the environment sets up an SDK for.
pub struct Found {
    pub origin: Origin,
    pub api: Api,
    pub key_variable: Option<&'static str>,
}

fn read(name: &str) -> Option<String> {
    env::var(name).ok().filter(|value| !value.trim().is_empty())
}

pub fn providers() -> Result<Vec<Found>> {
    let mut found = Vec::new();
    for provider in &PROVIDERS {
        let key_variable = provider.key_variables.iter().copied().find(|name| read(name).is_some());
        let origin = match provider.url_variable.and_then(|name| Some((name, read(name)?))) {
            Some((name, url)) => {
                url.trim().parse::<Url>().map_err(|why| anyhow!("{name}: {why}"))?.origin
            }
            None if key_variable.is_none() || provider.host.contains('*') => continue,
            None => {
                Origin::from_authority(Scheme::Https, provider.host).map_err(anyhow::Error::msg)?
            }
        };
        found.push(Found { origin, api: provider.api, key_variable });
    }
    Ok(found)
}

/// New values for the variables that hold a secret, under its usual name or any other.
pub fn without_secrets(policy: &Policy) -> Vec<(OsString, OsString)> {
    let usual = PROVIDERS
        .iter()
        .flat_map(|provider| provider.key_variables)
        .map(|&name| SecretSource::Env(name.into()));
    let sources: Vec<_> = policy.secret_sources().cloned().chain(usual).collect();
    let values: BTreeSet<_> =
        sources.iter().filter_map(|source| secrets::read(source, &policy.folder).ok()).collect();

    let logins: Vec<_> = PROXY_VARIABLES
        .iter()
        .flat_map(|name| [read(name), read(&name.to_lowercase())])
        .filter_map(|url| login(&url?))
        .collect();

    let swap = |(name, value): (OsString, OsString)| {
        let old = value.to_string_lossy();
        let is_secret = sources.contains(&SecretSource::Env(name.to_string_lossy().into()));
        let new = match is_secret && !old.is_empty() {
            true => PLACEHOLDER.into(),
            false => (values.iter().filter(|secret| secret.len() >= DISTINCTIVE))
                .fold(old.to_string(), |text, secret| text.replace(secret, PLACEHOLDER)),
        };
        let new = logins.iter().fold(new, |text: String, login| text.replace(login, ""));
        (new != old).then(|| (name, new.into()))
    };
    env::vars_os().filter_map(swap).collect()
}

/// The `user:password@` of a URL.
fn login(url: &str) -> Option<String> {
    let (login, _) = url.split_once("://").map_or(url, |(_, rest)| rest).rsplit_once('@')?;
    login.contains(':').then(|| format!("{login}@"))
}
