//! Presets: fragments of policy that are added by name.

use std::collections::HashMap;
use std::net::IpAddr;
use std::path::{Path, PathBuf};

use indexmap::IndexMap;
use serde::Deserialize;

use super::ReadFile;
use super::egress::EgressFile;
use super::file::File;
use super::files::Files;
use super::syntax::{self, or_empty};
use crate::atn::url::Host;

macro_rules! built_in {
    ($($name:literal),*) => {
        [$(($name, include_str!(concat!("../../policies/presets/", $name, ".yaml")))),*]
    };
}

/// Each with its text. All but `workspace` are named after an agent's program.
pub const PRESETS: [(&str, &str); 6] =
    built_in!("aider", "claude", "codex", "gemini", "opencode", "workspace");

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
struct PresetFile {
    version: Option<u32>,
    #[serde(deserialize_with = "or_empty")]
    presets: Vec<String>,
    #[serde(deserialize_with = "or_empty")]
    hosts: HashMap<Host, IpAddr>,
    #[serde(deserialize_with = "or_empty")]
    egress: EgressFile,
    files: Files,
    command: Option<Launch>,
}

/// How `run` starts an agent.
#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Launch {
    /// Variables for any command, unless the user has set them.
    pub env: IndexMap<String, String>,
    /// Variables that take another's value, unless the user has set them.
    pub aliases: IndexMap<String, Alias>,
    /// The program that gets the arguments, before its own.
    pub program: Option<String>,
    pub arguments: Vec<String>,
    /// More arguments for each variable that is set, with `{}` for its value.
    pub arguments_from: IndexMap<String, Vec<String>>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Alias {
    pub of: String,
    /// A file whose presence means that the variable is not wanted.
    pub unless: Option<PathBuf>,
}

/// What a policy's presets have to say to `run`. Their paths start at the working folder.
#[derive(Default)]
pub struct Presets {
    pub names: Vec<String>,
    pub files: Files,
    pub launches: Vec<Launch>,
    /// The preset that sets `egress.budget`, if one does.
    pub with_budget: Option<String>,
}

impl Presets {
    /// Whether a preset is named by its file, and so is not a built-in one.
    pub fn is_path(name: &str) -> bool {
        name.contains(['/', '.'])
    }

    pub fn text_of(name: &str) -> Result<&'static str, String> {
        let found = PRESETS.iter().find(|(known, _)| *known == name).map(|(_, text)| *text);
        found.ok_or_else(|| {
            let known = PRESETS.map(|(known, _)| known).join(", ");
            format!("there is no preset {name:?}; name one of {known}, or a file's path such as ./mine.yaml")
        })
    }

    /// Adds the rules of the policy's presets to it, after its own.
    pub(super) fn apply(policy: &mut File, read: ReadFile) -> Result<Self, String> {
        let mut all = Self::default();
        for name in std::mem::take(&mut policy.presets) {
            all.add(name, policy, read)?;
        }
        Ok(all)
    }

    fn add(&mut self, name: String, policy: &mut File, read: ReadFile) -> Result<(), String> {
        const MOST: usize = 64;
        if self.names.contains(&name) {
            return Ok(());
        }
        if self.names.len() == MOST {
            return Err(format!("there are more than {MOST} presets; do some name each other?"));
        }
        self.names.push(name.clone());
        let (path, blame) = (Path::new(&name), |why: String| format!("the preset {name}: {why}"));
        let text = match Self::is_path(&name) {
            true => {
                let bytes = read(path).map_err(|why| blame(why.to_string()))?;
                syntax::decode(bytes, path).map_err(|why| why.to_string())?
            }
            false => Self::text_of(&name)?.into(),
        };
        let preset: PresetFile = syntax::parse(&text).map_err(|why| blame(why.to_string()))?;
        if let Some(version @ (0 | 2..)) = preset.version {
            return Err(blame(format!("version: this release reads 1, not {version}")));
        }
        if preset.egress.has_budget() {
            self.with_budget = Some(name.clone());
        }
        policy.egress.absorb(preset.egress).map_err(blame)?;
        for (host, ip) in preset.hosts {
            policy.hosts.entry(host).or_insert(ip);
        }
        self.files.absorb(preset.files);
        self.launches.extend(preset.command);
        for inner in preset.presets {
            let beside = Self::is_path(&inner).then(|| path.with_file_name("").join(&inner));
            self.add(beside.map_or(inner, |path| path.to_string_lossy().into()), policy, read)?;
        }
        Ok(())
    }
}
