//! The socket on which a run hears its owner.
//!
//! It is an abstract one, which belongs to the host's network namespace. So no cell can reach it,
//! whatever files it sees. Each end takes only its own user for the other.

use std::collections::BTreeSet;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use serde::Serialize;
use serde::de::DeserializeOwned;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{UnixListener, UnixStream};
use tokio::time::timeout;

use super::messages::{Reply, Request};
use crate::cli::files::user_state;
use crate::jose::Digest;

const PATIENCE: Duration = Duration::from_secs(10);
const MAX_MESSAGE: u64 = 4 << 20;

/// Runs that keep their state apart are listed apart.
fn prefix() -> String {
    let state = Digest::of(user_state().unwrap_or_default().as_os_str().as_encoded_bytes());
    format!("atn-gate/{}/{}/", rustix::process::geteuid().as_raw(), &state.hex()[..12])
}

fn is_own_user(stream: &UnixStream) -> bool {
    stream.peer_cred().is_ok_and(|peer| peer.uid() == rustix::process::geteuid().as_raw())
}

async fn send(stream: &mut UnixStream, message: &impl Serialize) -> Result<()> {
    timeout(PATIENCE, stream.write_all(&serde_json::to_vec(message)?)).await??;
    Ok(stream.shutdown().await?)
}

async fn receive<T: DeserializeOwned>(stream: &mut UnixStream) -> Result<T> {
    let mut text = Vec::new();
    timeout(PATIENCE, stream.take(MAX_MESSAGE).read_to_end(&mut text)).await??;
    Ok(serde_json::from_slice(&text)?)
}

pub fn listen(run: &str) -> Result<UnixListener> {
    UnixListener::bind(format!("\0{}{run}", prefix())).context("cannot listen for `atn-gate watch`")
}

/// Answers one request after another. It never returns.
pub async fn serve(listener: UnixListener, mut answer: impl AsyncFnMut(Request) -> Reply) {
    loop {
        match listener.accept().await {
            Ok((mut stream, _)) if is_own_user(&stream) => {
                if let Ok(request) = receive(&mut stream).await {
                    let _ = send(&mut stream, &answer(request).await).await;
                }
            }
            Ok(_) => {}
            Err(_) => tokio::time::sleep(Duration::from_millis(100)).await,
        }
    }
}

/// The owner's end.
pub struct LiveRun {
    name: String,
    runtime: tokio::runtime::Runtime,
}

impl LiveRun {
    /// The run whose name starts with `wanted`, or else the only one.
    pub fn find(wanted: Option<&str>) -> Result<Self> {
        let table = std::fs::read("/proc/net/unix").context("watching a run needs Linux")?;
        let (table, prefix) = (String::from_utf8_lossy(&table), format!(" @{}", prefix()));
        let names: BTreeSet<_> =
            table.lines().filter_map(|row| Some(row.split_once(&prefix)?.1)).collect();
        let mut runs = Vec::new();
        for name in names.into_iter().filter(|name| name.starts_with(wanted.unwrap_or_default())) {
            let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
            let run = Self { name: name.into(), runtime };
            if run.runtime.block_on(run.connect()).is_ok() {
                runs.push(run);
            }
        }
        let describe = |run: &Self| {
            let command = run.call(&Request::Look).map(|reply| reply.view.command);
            format!(
                "\n  {}  {}",
                run.name,
                crate::cli::text::one_line(&command.unwrap_or_default())
            )
        };
        match (runs.len(), wanted) {
            (1, _) => Ok(runs.remove(0)),
            (0, None) => bail!("you have no confined run going; start one with `atn-gate run`"),
            (0, Some(name)) => bail!("you have no run {name} going"),
            _ => bail!(
                "several runs are going; name one:{}",
                runs.iter().map(describe).collect::<String>()
            ),
        }
    }

    async fn connect(&self) -> Result<UnixStream> {
        let stream = UnixStream::connect(format!("\0{}{}", prefix(), self.name)).await?;
        ensure!(is_own_user(&stream), "it is another user's");
        Ok(stream)
    }

    pub fn call(&self, request: &Request) -> Result<Reply> {
        let exchange = async {
            let mut stream = self.connect().await?;
            send(&mut stream, request).await?;
            receive(&mut stream).await
        };
        self.runtime
            .block_on(exchange)
            .with_context(|| format!("the run {} does not answer", self.name))
    }

    pub fn has_ended(&self) -> bool {
        self.runtime.block_on(self.connect()).is_err()
    }
}
