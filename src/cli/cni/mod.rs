//! `atn-gate cni`: the fence as a chained CNI plugin, so that a pod needs no privilege.

mod binary;
mod chain;
mod plugin;

use std::path::PathBuf;
use std::time::Duration;

use anyhow::Result;
use tokio::signal::unix::{SignalKind, signal};
use tracing_subscriber::filter::LevelFilter;

use super::verdict::Verdict;
use crate::admin::logs;

/// The network's own agent may write its configuration again at any time.
const LOOK_EVERY: Duration = Duration::from_millis(250);

#[derive(clap::Subcommand)]
pub enum Command {
    /// Put the plugin on this node, and keep it in the network's chain until stopped
    #[command(
        after_help = "Example:\n  atn-gate cni install --bin-dir /opt/cni/bin --conf-dir /etc/cni/net.d"
    )]
    Install {
        /// The folder of the node's CNI plugins
        #[arg(long, value_name = "FOLDER")]
        bin_dir: PathBuf,
        /// The folder of its network configurations
        #[arg(long, value_name = "FOLDER")]
        conf_dir: PathBuf,
        /// --bin-dir as the node sees it [default: the same]
        #[arg(long, value_name = "FOLDER")]
        host_bin_dir: Option<PathBuf>,
    },
    /// Exit with 0 if the plugin is in the chain
    #[command(after_help = "Example:\n  atn-gate cni ready --conf-dir /etc/cni/net.d")]
    Ready {
        /// The folder of the node's network configurations
        #[arg(long, value_name = "FOLDER")]
        conf_dir: PathBuf,
    },
    /// What the container runtime calls
    #[command(hide = true)]
    Plugin,
}

pub fn run(command: Command) -> Result<Verdict> {
    match command {
        Command::Plugin => plugin::run(),
        Command::Ready { conf_dir } => {
            Ok(if chain::has_plugin(&conf_dir)? { Verdict::Fine } else { Verdict::Negative })
        }
        Command::Install { bin_dir, conf_dir, host_bin_dir } => {
            logs::init(None, LevelFilter::INFO)?;
            let install = || binary::install(&bin_dir, host_bin_dir.as_ref().unwrap_or(&bin_dir));
            install()?;
            let mend = || {
                if !bin_dir.join(chain::NAME).exists() {
                    install().or_else(|why| chain::remove(&conf_dir).and(Err(why)))?;
                }
                chain::add(&conf_dir, &bin_dir)
            };
            let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
            runtime.block_on(keep_chained(mend))?;
            // The program stays, since the runtime calls it again for each pod that it has seen.
            chain::remove(&conf_dir).map(|()| Verdict::Fine)
        }
    }
}

async fn keep_chained(mend: impl Fn() -> Result<Option<PathBuf>>) -> Result<()> {
    let (mut terminate, mut interrupt) =
        (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
    let mut last_fault = None;
    loop {
        let outcome = mend();
        let fault = outcome.as_ref().err().map(|why| format!("{why:#}"));
        match outcome {
            Ok(Some(file)) => tracing::info!(event = "chained", file = file.display().to_string()),
            Err(_) if fault != last_fault => tracing::warn!(event = "not_chained", detail = fault),
            _ => {}
        }
        last_fault = fault;
        tokio::select! {
            () = tokio::time::sleep(LOOK_EVERY) => {}
            _ = terminate.recv() => return Ok(()),
            _ = interrupt.recv() => return Ok(()),
        }
    }
}
