//! What a command under `run` may do with files.

use std::path::PathBuf;

use indexmap::IndexMap;
use schemars::JsonSchema;
use serde::Deserialize;

/// A path may start with `~` or `$NAME`. One that ends in `/` is a folder, made if it is missing.
#[derive(Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Files {
    /// With any of these, all else is read-only.
    #[serde(deserialize_with = "not_empty")]
    pub write: Vec<PathBuf>,
    pub hide: Vec<PathBuf>,
    /// Read-only, though in a writable place. A last part such as `*.toml` stands for the files that exist.
    pub protect: Vec<PathBuf>,
    /// As `protect`, with the text that stands in for the file while it is missing.
    pub blank: IndexMap<PathBuf, String>,
    /// Whether git's hooks and configuration are protected, and the rest of a repository is writable.
    pub protect_git: bool,
    /// As `blank`, but the command may write to a copy, which only later runs see. It may have no text.
    pub private: IndexMap<PathBuf, Option<String>>,
    /// Folders that are the command's own, and start empty.
    pub scratch: Vec<PathBuf>,
    /// What each `$NAME` stands for where that variable is not set.
    pub folders: IndexMap<String, PathBuf>,
}

impl Files {
    pub fn is_empty(&self) -> bool {
        [&self.write, &self.hide, &self.protect, &self.scratch].iter().all(|paths| paths.is_empty())
            && self.blank.is_empty()
            && self.private.is_empty()
            && !self.protect_git
    }

    pub(super) fn absorb(&mut self, other: Self) {
        self.write.extend(other.write);
        self.hide.extend(other.hide);
        self.protect.extend(other.protect);
        self.blank.extend(other.blank);
        self.protect_git |= other.protect_git;
        self.private.extend(other.private);
        self.scratch.extend(other.scratch);
        self.folders.extend(other.folders);
    }
}

/// An empty list would read as "write nowhere", and mean the opposite.
fn not_empty<'de, D: serde::Deserializer<'de>>(deserializer: D) -> Result<Vec<PathBuf>, D::Error> {
    let paths = Some(Vec::deserialize(deserializer)?).filter(|paths| !paths.is_empty());
    paths.ok_or_else(|| serde::de::Error::custom("name at least one place, or leave `write` out"))
}
