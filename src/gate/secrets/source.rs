//! Where secrets come from: the environment, and files.

use std::collections::HashMap;
use std::path::Path;
use std::sync::OnceLock;

use crate::policy::{Policy, SecretSource};

static ADDED: OnceLock<HashMap<String, String>> = OnceLock::new();

/// Adds to the environment as the gate reads it. It can be done once, before any secret is read.
pub fn set_variables(variables: HashMap<String, String>) {
    ADDED.get_or_init(|| variables);
}

/// A variable that is set and not blank. The real environment comes first.
pub fn variable(name: &str) -> Option<String> {
    let is_set = |value: &String| !value.trim().is_empty();
    (std::env::var(name).ok().filter(is_set))
        .or_else(|| ADDED.get()?.get(name).cloned().filter(is_set))
}

/// Reads a secret afresh, so that a changed file takes effect at once. No error holds its value.
pub fn read(source: &SecretSource, folder: &Path) -> Result<String, String> {
    let (name, text) = match source {
        SecretSource::Env(name) => (
            format!("the environment variable {name}"),
            variable(name).or_else(|| std::env::var(name).ok()),
        ),
        SecretSource::File(path) => (
            format!("the file {}", path.display()),
            std::fs::read_to_string(folder.join(path)).ok(),
        ),
    };
    let text = text.ok_or_else(|| format!("{name} is missing or is not text"))?;
    match text.trim_start_matches('\u{feff}').trim() {
        "" => Err(format!("{name} is empty")),
        secret if secret.contains(char::is_control) => {
            Err(format!("{name} holds more than one line"))
        }
        secret => Ok(secret.to_owned()),
    }
}

/// Says what is wrong with each secret of the policy that cannot be read.
pub fn unreadable(policy: &Policy) -> impl Iterator<Item = String> {
    policy.secret_sources().filter_map(|source| {
        Some(format!("a secret cannot be read: {}", read(source, &policy.folder).err()?))
    })
}
