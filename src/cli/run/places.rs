//! Where a run keeps its state and its log, and which files its command must leave alone.

use std::fs::{self, DirBuilder};
use std::os::unix::fs::DirBuilderExt;
use std::path::PathBuf;

use anyhow::{Context, Result};

use super::flags::Args;
use super::stand_ins;
use crate::cli::files::user_state;
use crate::cli::price_file;
use crate::jose::Digest;
use crate::policy::{Policy, SecretSource};
use crate::store::Sharing;
use crate::store::state_dir::StateDir;

pub struct Places {
    pub state: StateDir,
    /// If accounts and sessions must outlive the run, who shares their file.
    pub lasting: Option<Sharing>,
    /// The folder of this run's log, unless that goes in the policy's `state_dir`.
    own_log: Option<PathBuf>,
}

impl Places {
    pub fn choose(args: &Args, policy: &Policy, run: &str) -> Result<Self> {
        // Peers know an agent by the key that `atn-gate identity` made in the state_dir.
        // `approve` looks there too, and a mandate's total must outlast the run.
        if policy.names_state_dir
            || policy.agent.id.is_some()
            || policy.mandate.is_some()
            || policy.egress.has_approvals
        {
            let stands_alone =
                policy.agent.id.is_some() || policy.mandate.is_some() || policy.may_ask_a_person();
            return Ok(Self {
                state: StateDir::open(&policy.state_dir)?,
                lasting: Some(if stands_alone { Sharing::Alone } else { Sharing::WithRuns }),
                own_log: None,
            });
        }
        const ADVICE: &str = "set XDG_STATE_HOME to a folder for the gate's state";
        let home = user_state().context(ADVICE)?;
        let is_lasting = !policy.egress.budgets.is_empty();
        let preset = policy.presets.with_budget.as_ref().map(|name| policy.folder.join(name));
        let source = preset.or(args.policy.clone());
        let folder = match source.filter(|_| is_lasting) {
            Some(file) => {
                let file = file
                    .canonicalize()
                    .context("spend is kept under the policy's path, so a policy with a budget must be a file, or name a state_dir")?;
                let name = Digest::of(file.as_os_str().as_encoded_bytes());
                home.join("policies").join(&name.hex()[..16])
            }
            None => home.clone(),
        };
        let stamp = jiff::Timestamp::now().strftime("%Y%m%dT%H%M%SZ");
        let own_log = Some(home.join(format!("runs/{stamp}-{run}")));
        let lasting = is_lasting.then_some(Sharing::WithRuns);
        Ok(Self { state: StateDir::open(&folder).context(ADVICE)?, lasting, own_log })
    }

    pub fn make_audit_folder(&self) -> Result<PathBuf> {
        let folder = self.own_log.clone().unwrap_or_else(|| self.state.path(""));
        (DirBuilder::new().recursive(true).mode(0o700).create(&folder))
            .with_context(|| format!("cannot create {}", folder.display()))?;
        Ok(folder)
    }

    /// For a run that logged no call.
    pub fn discard_audit_folder(&self) {
        if let Some(folder) = &self.own_log {
            let _ = fs::remove_dir_all(folder);
        }
    }
}

/// What the command must not read: keys, secrets, and the state of this gate and of others.
pub fn hidden(policy: &Policy) -> Vec<PathBuf> {
    let secrets = policy.secret_sources().filter_map(|source| match source {
        SecretSource::File(path) => Some(path),
        SecretSource::Env(_) => None,
    });
    let files = secrets.map(|path| policy.folder.join(path));
    let all = files.chain(policy.key_files()).chain([policy.state_dir.clone()]).chain(user_state());
    // One that cannot be looked at may be there.
    all.filter(|path| path.try_exists().unwrap_or(true)).collect()
}

/// What decides how the next run treats the command.
pub fn read_only(args: &Args, policy: &Policy) -> Vec<PathBuf> {
    let claims = policy.agent.provenance.iter().map(|(_, path)| path.clone());
    let all = (policy.public_files().chain(claims).chain(args.policy.clone()))
        .chain(price_file::path())
        .chain(stand_ins::root_files_of_environment());
    // A name such as /dev/stdin means something else to the process that builds the cell.
    all.filter(|path| path.is_file())
        .flat_map(|path| path.canonicalize().into_iter().chain([path]))
        .collect()
}
