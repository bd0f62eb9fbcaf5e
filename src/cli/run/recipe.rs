//! Makes a run's policy: at its start, and again whenever its owner widens it.

use std::path::Path;

use anyhow::Result;

use super::flags::Args;
use crate::cli::files::{PolicyArg, read_text};
use crate::cli::scope_flags::apply;
use crate::decide::Widening;
use crate::policy::Policy;

pub struct Recipe<'a> {
    pub args: &'a Args,
    /// The policy's file may be a pipe, which can be read only once.
    text: Option<String>,
    id: uuid::Uuid,
}

impl<'a> Recipe<'a> {
    pub fn read(args: &'a Args) -> Result<Self> {
        let text = args.policy.as_deref().map(read_text).transpose()?;
        Ok(Self { args, text, id: uuid::Uuid::new_v4() })
    }

    /// What its owner calls the run.
    pub fn name(&self) -> String {
        format!("{:08x}", self.id.as_fields().0)
    }

    /// The policy and its presets, before the other flags add to it.
    pub fn stated(&self) -> Result<Policy> {
        let (presets, read) = (self.args.scope.presets()?, |path: &Path| std::fs::read(path));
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
