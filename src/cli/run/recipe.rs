//! Makes a run's policy: at its start, and again whenever its owner widens it.

use std::cell::RefCell;
use std::collections::hash_map::{Entry, HashMap};
use std::path::{Path, PathBuf};

use anyhow::Result;

use super::flags::Args;
use crate::cli::files::{PolicyArg, read_text};
use crate::cli::scope_flags::apply;
use crate::decide::Widening;
use crate::policy::Policy;

pub struct Recipe<'a> {
    pub args: &'a Args,
    /// Each file is read once. It may be a pipe, and a later change is not what the owner has answered.
    text: Option<String>,
    included: RefCell<HashMap<PathBuf, Vec<u8>>>,
    id: uuid::Uuid,
}

impl<'a> Recipe<'a> {
    pub fn read(args: &'a Args) -> Result<Self> {
        let text = args.policy.as_deref().map(read_text).transpose()?;
        Ok(Self { args, text, included: RefCell::default(), id: uuid::Uuid::new_v4() })
    }

    /// What its owner calls the run.
    pub fn name(&self) -> String {
        format!("{:08x}", self.id.as_fields().0)
    }

    /// The policy and its presets, before the other flags add to it.
    pub fn stated(&self) -> Result<Policy> {
        let presets = self.args.scope.presets()?;
        let read = |path: &Path| match self.included.borrow_mut().entry(path.into()) {
            Entry::Occupied(known) => Ok(known.get().clone()),
            Entry::Vacant(new) => Ok(new.insert(std::fs::read(path)?).clone()),
        };
        match (&self.args.policy, &self.text) {
            (Some(path), Some(text)) => PolicyArg { state_dir: None, policy: path.clone() }
                .parse_with(text, &presets, &read),
            _ => Ok(Policy::with_presets("version: 1", &presets, Path::new(""), &read)?),
        }
    }

    pub fn add_limits(&self, policy: &mut Policy) {
        self.args.scope.add_limits(policy, self.id);
    }

    pub fn widened(&self, widenings: &[Widening]) -> Result<Policy> {
        let mut policy = self.stated()?;
        self.args.scope.widen(&mut policy)?;
        self.add_limits(&mut policy);
        widenings.iter().try_for_each(|widening| apply(widening, &mut policy))?;
        Ok(policy)
    }
}
