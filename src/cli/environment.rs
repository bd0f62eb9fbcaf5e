//! The providers and keys that `run` finds in its environment, and what its command sees of them.

use std::env;
use std::ffi::OsString;

use anyhow::{Error, Result, anyhow};

use super::env_file::EnvFile;
use crate::atn::ExternalCalls;
use crate::atn::url::{Origin, Scheme, Url};
use crate::confine::clients::PROXY_VARIABLES;
use crate::gate::secrets::{self, variable};
use crate::policy::{Chooser, HeldKey, Policy, Secret, SecretSource, placeholder_for};
use crate::wire::model::{PROVIDERS, Provider};

/// A shorter key could turn up in an unrelated variable by chance.
const DISTINCTIVE: usize = 12;

/// Has the gate hold the key of each provider that the environment sets a client up for, and makes
/// that provider one of the agent's models.
pub fn add_providers(policy: &mut Policy) -> Result<()> {
    let egress = &mut policy.egress;
    egress.has_placeholders = true;
    let mut found = Vec::new();
    for provider in &PROVIDERS {
        // A key that happens to be set widens no choice of models. A base URL redirects a preset's.
        let may_add = match egress.chooses_models {
            Chooser::Environment => true,
            _ if egress.external_calls == ExternalCalls::Free => true,
            Chooser::Preset => {
                provider.url_variables.iter().any(|(name, _)| variable(name).is_some())
            }
            Chooser::Policy => false,
        };
        for origin in origins_of(provider)? {
            if may_add {
                egress.add_provider(&origin, provider.api).map_err(Error::msg)?;
            }
            let keys =
                provider.key_variables.iter().filter_map(|name| Some((*name, variable(name)?)));
            found.extend(
                keys.map(|(name, key)| (origin.clone(), provider.api, name, key.trim().to_owned())),
            );
        }
    }
    // A key has one placeholder wherever it goes, and two keys for one origin have two.
    let mut placeholders: Vec<(&str, String)> = Vec::new();
    for (origin, api, name, key) in &found {
        let held = &egress.held_keys;
        let is_taken = |placeholder: &String| {
            let mut origins = found.iter().filter(|other| other.3 == *key).map(|other| &other.0);
            origins.any(|origin| {
                held.iter().any(|held| held.origin == *origin && held.placeholder == *placeholder)
            })
        };
        let known = placeholders
            .iter()
            .find(|(known, _)| known == key)
            .map(|(_, placeholder)| placeholder.clone());
        let placeholder = known
            .or_else(|| (0..).map(|rank| placeholder_for(key, rank)).find(|free| !is_taken(free)));
        let placeholder = placeholder.unwrap_or_default();
        placeholders.push((key, placeholder.clone()));
        egress.held_keys.push(HeldKey {
            origin: origin.clone(),
            placeholder,
            secret: Secret::for_api(*api, name),
        });
    }
    Ok(())
}

/// Where the environment sends a provider's clients. Its own hosts need a key to be set.
fn origins_of(provider: &Provider) -> Result<Vec<Origin>> {
    let mut origins = Vec::new();
    for (name, form) in provider.url_variables {
        let Some(value) = variable(name) else { continue };
        let url = form.replace("{}", value.trim()).parse::<Url>();
        origins.push(url.map_err(|why| anyhow!("{name}: {why}"))?.origin);
    }
    if origins.is_empty() && provider.key_variables.iter().any(|name| variable(name).is_some()) {
        for host in provider.hosts.iter().filter(|host| !host.contains('*')) {
            origins.push(Origin::from_authority(Scheme::Https, host).map_err(Error::msg)?);
        }
    }
    Ok(origins)
}

/// Puts placeholders where secrets stood, under their usual names or any other.
pub struct Disguise {
    /// The variables that hold a secret.
    names: Vec<String>,
    /// Each secret with its placeholder, the longest first.
    secrets: Vec<(String, String)>,
    logins: Vec<String>,
}

impl Disguise {
    pub fn new(policy: &Policy, file: Option<&EnvFile>) -> Self {
        let usual = PROVIDERS.iter().flat_map(|provider| provider.key_variables);
        let sources = policy
            .secret_sources()
            .cloned()
            .chain(usual.map(|&name| SecretSource::Env(name.into())));
        let (mut names, mut secrets) = (Vec::new(), Vec::new());
        for source in sources {
            let held = policy.egress.held_keys.iter().find(|held| held.secret.source == source);
            if let Ok(secret) = secrets::read(&source, &policy.folder) {
                let placeholder = held
                    .map_or_else(|| placeholder_for(&secret, 0), |held| held.placeholder.clone());
                secrets.push((secret, placeholder, held.is_none()));
            }
            if let SecretSource::Env(name) = source {
                names.push(name);
            }
        }
        // A key in the file is hidden even if the environment has another in its place.
        let in_file =
            file.iter().flat_map(|file| file.variables()).filter(|(name, _)| names.contains(name));
        secrets.extend(
            in_file.map(|(_, key)| (key.trim().to_owned(), placeholder_for(key.trim(), 0), true)),
        );
        secrets.sort_by_key(|(secret, _, is_unheld)| (std::cmp::Reverse(secret.len()), *is_unheld));
        let logins = PROXY_VARIABLES
            .iter()
            .flat_map(|name| [env::var(name), env::var(name.to_lowercase())])
            .filter_map(|url| login(&url.ok()?));
        let secrets = secrets.into_iter().map(|(secret, placeholder, _)| (secret, placeholder));
        Self { names, secrets: secrets.collect(), logins: logins.collect() }
    }

    fn of_value(&self, name: &str, value: &str) -> String {
        if self.names.iter().any(|secret| secret == name) && !value.is_empty() {
            let known = self.secrets.iter().find(|(secret, _)| secret == value.trim());
            return known
                .map_or_else(|| placeholder_for("", 0), |(_, placeholder)| placeholder.clone());
        }
        self.logins.iter().fold(self.of_text(value), |text, login| text.replace(login, ""))
    }

    fn of_text(&self, text: &str) -> String {
        let distinctive = self.secrets.iter().filter(|(secret, _)| secret.len() >= DISTINCTIVE);
        distinctive
            .fold(text.to_owned(), |text, (secret, placeholder)| text.replace(secret, placeholder))
    }

    /// What changes in the command's environment. Of the file's variables, it gets those that the
    /// gate has acted on.
    pub fn of_environment(&self) -> Vec<(OsString, OsString)> {
        let swap = |(name, value): (OsString, OsString)| {
            let old = value.to_string_lossy();
            let new = self.of_value(&name.to_string_lossy(), &old);
            (new != old).then(|| (name, new.into()))
        };
        let urls =
            PROVIDERS.iter().flat_map(|provider| provider.url_variables).map(|(name, _)| *name);
        let acted_on = self.names.iter().map(String::as_str).chain(urls);
        let from_file = acted_on
            .filter(|name| env::var(name).unwrap_or_default().trim().is_empty())
            .filter_map(|name| Some((name.into(), self.of_value(name, &variable(name)?).into())));
        env::vars_os().filter_map(swap).chain(from_file).collect()
    }

    /// A key may also stand in a comment.
    pub fn of_file(&self, file: &EnvFile) -> String {
        self.of_text(&file.with_values(|name, value| self.of_value(name, value)))
    }
}

/// The `user:password@` of a URL.
fn login(url: &str) -> Option<String> {
    let (login, _) = url.split_once("://").map_or(url, |(_, rest)| rest).rsplit_once('@')?;
    login.contains(':').then(|| format!("{login}@"))
}
